"""Studies of a granule or a product: sensitivity, sweeps, the coast check and summaries."""
