"""From evidence to a solution: the unknowns, the normal equations and the solvers."""
