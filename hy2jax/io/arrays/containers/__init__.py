"""The formats that hold arrays: netCDF-3, HDF5 (and so netCDF-4) and HDF4, behind one way of reading them."""
