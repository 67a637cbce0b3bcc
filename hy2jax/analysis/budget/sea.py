"""A budget's scene: one sigma0 everywhere, or a sea under one wind speed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError, warn
from hy2jax.io.earth.gmf import GmfLike, beam_tables
from hy2jax.model import gmf
from hy2jax.model.grid import multilinear
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import Instrument, radar_of
from hy2jax.simulator.scene import simple_gmf

_SPEEDS = (2.0, 25.0)  # m/s, between which sigma0 rises clearly with the wind
_KU_BAND = (12e9, 18e9)
_SPEED_STEP = 1.1  # the factor either way over which sigma0's rise with speed is taken


class Sea(NamedTuple):
    """The sea at one wind speed, averaged over the wind's direction. Tables are (beam, `gmf.INCIDENCES`)."""

    speed: Value  # m/s
    log_sigma0: Value
    slope: Value  # d ln(sigma0) / d incidence, per radian
    exponent: Value  # d ln(sigma0) / d ln(speed)

    def at(self, beam: Value, incidence: Array) -> tuple[Array, Array, Array]:
        """Return sigma0, its slope and its exponent at an incidence in radians. Past the tables' ends they are held."""
        index = [jnp.degrees(incidence) - float(gmf.INCIDENCES[0])]
        log_sigma0, slope, exponent = (multilinear(table, index, beam) for table in self[1:])
        return jnp.exp(log_sigma0), slope, exponent

    def covers(self, incidence: Array) -> Array:
        """Return whether the tables reach an incidence in radians, to half a step."""
        return abs(jnp.degrees(incidence) - float(gmf.INCIDENCES.mean())) <= len(gmf.INCIDENCES) / 2


def sea_of(instrument: Instrument, speed: float, tables: GmfLike | None) -> Sea:
    """Return the sea under this wind in m/s, by KNMI's `tables` or else by the simulator's simple model function."""
    if not _SPEEDS[0] <= speed <= _SPEEDS[1]:
        raise InputError("wind", f"must be from {_SPEEDS[0]:g} to {_SPEEDS[1]:g} m/s, not {speed:g}")
    if tables is None and not _KU_BAND[0] <= radar_of(instrument).frequency_hz <= _KU_BAND[1]:
        warn(instrument.name, "is not in Ku band, but the sea's built-in model function is; give its own with --gmf")
    mean = (
        np.trapezoid(beam_tables(simple_gmf() if tables is None else tables, instrument), gmf.DIRECTIONS, axis=2) / 180
    )
    logs = np.log(np.maximum(mean, 1e-12))
    below, here, above = (
        np.apply_along_axis(lambda row, at=at: np.interp(np.log(at), np.log(gmf.SPEEDS), row), 2, logs)
        for at in (speed / _SPEED_STEP, speed, speed * _SPEED_STEP)
    )
    exponent = (above - below) / (2 * np.log(_SPEED_STEP))
    if exponent.min() <= 0:
        raise InputError("wind", f"the model function's sigma0 does not rise with speed at {speed:g} m/s")
    return Sea(np.array(float(speed)), here, np.gradient(here, np.radians(gmf.INCIDENCES), axis=1), exponent)
