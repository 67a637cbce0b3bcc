"""Where and how the model runs: precision, devices, threads, caches and Dask."""
