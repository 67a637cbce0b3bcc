"""From an agency's HDF5 or netCDF file to Level 1A, by a mapping that is data and evaluates no code."""
