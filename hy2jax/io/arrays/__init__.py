"""Files of arrays: their containers, attributes, packing, fills, units and CF times."""
