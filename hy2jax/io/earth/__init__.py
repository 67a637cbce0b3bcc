"""Grids of the Earth: heights, land masks, winds, the sea's model function and the air's climatology."""
