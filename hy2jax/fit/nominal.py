"""The slices that a producer summed for each pulse, if it went by nominal pointing."""

from typing import NamedTuple

import jax.numpy as jnp

from hy2jax.granule.prepared import Granule
from hy2jax.level1b.inputs import Settings
from hy2jax.level1b.kernels import Outputs, Rows, Shared, collect, run_blocks
from hy2jax.model.corrections import Corrections
from hy2jax.model.footprint import echo_of, footprint_of, summed_slices_place
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import radar_of
from hy2jax.model.radiometry import nominal_of
from hy2jax.model.rows import map_rows


class NominalSlices(NamedTuple):
    """A value for each pulse in each field."""

    first: Value  # the lowest of the slices
    integral: Value  # their part of I
    doppler_command: Value  # the pulse's own, or else the shift at the nominal cell
    leeway: Value  # how many slices the echo could move before the choice changed; negative if it misses the slices


def nominal_slices(granule: Granule, settings: Settings) -> NominalSlices | None:
    """Return the slices of a radar's measured granule, and None for any other."""
    if granule.record is not None or granule.instrument.radar is None:
        return None
    kernel, shared = (
        settings.runtime.over_rows(_rows, model=settings.model),
        Shared(granule.instrument, Corrections(), granule.track),
    )
    return NominalSlices(**collect(len(granule.flags), run_blocks(granule, settings.runtime, kernel, shared)))


def _rows(shared: Shared, rows: Rows, model: str) -> Outputs:
    radar = radar_of(shared.instrument)

    def one_pulse(cell: Cell, pulse: Pulse) -> Outputs:
        nominal = nominal_of(shared.instrument, cell, pulse, "full")
        place = summed_slices_place(radar, echo_of(radar, cell, pulse, footprint_of(cell)))
        leeway = jnp.where(nominal.holds_echo, abs(place - jnp.round(place)), -1)
        return NominalSlices(nominal.first, nominal.integral, nominal.doppler_command, leeway)._asdict()

    return map_rows(one_pulse, *shared[:3], rows.pulses, model=model)
