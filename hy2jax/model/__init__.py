"""The forward model, as pure JAX functions of one pulse. `jax.jit`, `jax.vmap` and `jax.grad` apply to them all.

The names listed here are the public ones. They need JAX's 64-bit mode for their stated accuracy.
"""

from hy2jax.model.expectation import Expected, expected
from hy2jax.model.flight import circular_track, track_at
from hy2jax.model.footprint import slice_integrals
from hy2jax.model.geolocation import Cell, Pulse, locate
from hy2jax.model.land import ground_ellipse, land_fraction
from hy2jax.model.quadrature import Nodes, integrate
from hy2jax.model.radiometry import Backscatter, backscatter
from hy2jax.model.receiver import Powers, Receiver
from hy2jax.model.rows import map_rows
from hy2jax.model.track import Track

__all__ = [
    "Backscatter",
    "Cell",
    "Expected",
    "Nodes",
    "Powers",
    "Pulse",
    "Receiver",
    "Track",
    "backscatter",
    "circular_track",
    "expected",
    "ground_ellipse",
    "integrate",
    "land_fraction",
    "locate",
    "map_rows",
    "slice_integrals",
    "track_at",
]
