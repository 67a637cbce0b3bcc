"""The quick way through many pulses: neighbours in time share their frame and attitude work."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree, Shaped

from hy2jax.model.corrections import Corrections
from hy2jax.model.geolocation import Cell, Pulse, locate
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.parabola import parabola_through
from hy2jax.model.parameters import Instrument
from hy2jax.model.shapes import Numbers
from hy2jax.model.surface import Surface
from hy2jax.model.track import PoseAt, Track, pose_at

_FLIGHT = 0.02  # seconds past a row's last time tag that its parabola also covers


def map_rows(
    function: Callable[..., Any],
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    rows: Pulse,
    *extra: PyTree[Shaped[Numbers, "row width ..."]],
    model: str = "full",
    surface: Surface | None = None,
) -> PyTree[Shaped[Numbers, "row width ..."]]:
    """`function(cell, pulse, *extra)` for pulses arranged as (row, pulse); `Granule.rows` arranges them.

    The pulses of a row are in time order and close together, and share one knot: `rows.knot` has one value per row.
    The pose is found three times a row instead of twice a pulse, and no pulse needs a gather.

    Args:
        function: What to compute for one pulse, from its `Cell`, its `Pulse` and its element of each of `extra`.
        instrument: The nominal instrument.
        corrections: What to add to its values and to the reported ones.
        track: The granule's orbit and attitude.
        rows: The pulses.
        *extra: Further pytrees whose arrays start with the dimensions (row, pulse).
        model: "full" or "paper".
        surface: The ground, such as a prepared granule's `surface`. None is the ellipsoid.

    Returns:
        The function's results, with the dimensions (row, pulse) in front.
    """

    def one_row(row: Pulse, *row_extra: Any) -> Any:
        pose = row_pose(instrument, corrections, track, row.knot, row.offset)

        def one_pulse(pulse: Pulse, *pulse_extra: Any) -> Any:
            pulse = pulse._replace(knot=row.knot)
            cell: Cell = locate(instrument, corrections, track, pulse, model, pose, surface)
            return function(cell, pulse, *pulse_extra)

        return jax.vmap(one_pulse)(row._replace(knot=None), *row_extra)

    return jax.vmap(one_row)(rows, *extra)


def row_pose(instrument: Instrument, corrections: Corrections, track: Track, knot: Value, offsets: Value) -> PoseAt:
    """The pose as a parabola in time, for one row of pulses whose time tags are `offsets` seconds after a knot."""
    exact = partial(pose_at, instrument, corrections, track, knot)
    return parabola_through(exact, offsets[0], jnp.asarray(offsets[-1] + _FLIGHT))
