"""Sweeps: the whole change in sigma0 and position as one or two parameters move, by `vmap`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from hy2jax.analysis.ranking import pulse_weight
from hy2jax.analysis.thinning import spread_evenly
from hy2jax.errors import InputError
from hy2jax.flags import Flag
from hy2jax.granule.knots import MARGIN
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.level1b.inputs import Options, Settings, open_granule
from hy2jax.level1b.jacobians import Observed, observed, ready_for
from hy2jax.level1b.kernels import Outputs, Rows, Shared, shared_of
from hy2jax.model.geolocation import Pulse
from hy2jax.model.labels import Selection, select
from hy2jax.model.parameters import PER_DB
from hy2jax.model.receiver import is_sound

_MOST_SWEEP_POINTS = 10_000
_SWEEP_ROWS = 512
_NEIGHBOURS_DEG = 8.0  # the standard deviation, in antenna azimuth, of the mean that takes out a pulse's speckle
_ALONE = 1e-9  # the least weight of a pulse's own value, so that a mean with no neighbour is that value


def sweep(
    granule: netcdf.Source,
    offsets: Mapping[str, Sequence[float] | np.ndarray],
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The change in sigma0 and position, for each beam, as one or two parameters are moved by these `offsets`.

    The telemetry is held, and the processor's value moves. Each pulse's powers are first averaged with its neighbours',
    so that speckle does not pass for a change.

    Args:
        granule: A Level 1A file or dataset. It is thinned to 32,768 pulses.
        offsets: The values to add, by key or label. A list's name, such as "look_deg", moves all its elements together.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, the granule's own.
        corrections: The values about which the parameters move.
        **options: As for `process`.

    Returns:
        The mean and rms change of sigma0 and the rms displacement, over the offsets and the beams; and the share of
        the usable pulses that an offset flags, which are left out.
    """
    grids = [np.asarray(values, float).ravel() for values in offsets.values()]
    if not 1 <= len(grids) <= 2 or not 1 <= np.prod([len(grid) for grid in grids]) <= _MOST_SWEEP_POINTS:
        raise InputError("sweep", f"needs one or two parameters, and from 1 to {_MOST_SWEEP_POINTS:,} points")
    if not all(np.isfinite(grid).all() for grid in grids):
        raise InputError("sweep", "every offset must be a finite number")
    settings = Settings(**options)
    with open_granule(granule, instrument, corrections, settings) as prepared:
        prepared = ready_for(prepared, list(offsets))
        chosen = select(list(offsets), prepared.instrument, prepared.corrections, source="sweep")
        if not prepared.usable.any():
            raise InputError(prepared.source, "has no usable pulse")
        moved = [
            np.isin(chosen.labels, select(name, prepared.instrument, prepared.corrections).labels) for name in offsets
        ]
        shifts = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids)) @ np.array(moved, float)
        if "time_s" in chosen.labels and (most := np.abs(shifts[:, chosen.labels.index("time_s")]).max()) > MARGIN:
            raise InputError(
                "sweep",
                f"'time_s' can move by {MARGIN:g} s at most, where the track ends, not by {most:g}; "
                "to sweep about another time, put that in the corrections",
            )
        shared = (shared_of(prepared), _some_rows(prepared))
    found = settings.runtime.map(_swept, shared, shifts, 4, chosen=chosen, model=settings.model)
    dims, beams = (*offsets, "beam"), prepared.instrument.beam_count
    meanings = {
        "sigma0_change_db": "change of the linear mean of sigma0 relative to each pulse's own, in dB",
        "sigma0_rms_change_db": "rms change of sigma0, in dB",
        "position_rms_change_m": "rms displacement of the cells, in m",
        "flagged_fraction": "share of the usable pulses that the offset flags, which are left out",
    }
    variables = {
        name: (dims, found[name].reshape(*map(len, grids), beams), {"long_name": about})
        for name, about in meanings.items()
    }
    coords = {**dict(zip(offsets, grids, strict=True)), "beam": list(prepared.instrument.beams.names)}
    return xr.Dataset(variables, coords, {"hy2jax_input": prepared.source, "hy2jax_model": settings.model})


def _some_rows(granule: Granule) -> Rows:
    """Rows from all over the granule. Their measurements are `_averaged`, and so have a first axis of two."""
    pulses, index = granule.rows()
    usable = np.flatnonzero(granule.usable[index].any(axis=1))
    middle = np.degrees(np.median(np.unwrap(pulses.azimuth[usable]), axis=1))
    some = usable[spread_evenly(middle, _SWEEP_ROWS)]
    pulses, index, data = jax.tree.map(lambda values: values[some], pulses), index[some], granule.level1a
    # A short granule repeats its rows, and a short row its last pulse.
    pulses = pulses._replace(
        valid=pulses.valid & (np.diff(some, prepend=-1) != 0)[:, None] & (np.diff(index, prepend=-1) > 0)
    )
    sound = pulses.valid & granule.usable[index]
    if data.read_power is None:
        sigma0 = None if data.sigma0 is None else _averaged(pulses, sound, data.sigma0[index])
        return Rows(pulses, granule.flags[index], None, sigma0)
    powers = granule.powers(index)
    sound &= is_sound(powers._replace(slice_power=np.moveaxis(powers.slice_power, -1, 0)))
    gain = 10 ** (np.where(sound, powers.agc_gain_db, 0)[..., None] / 10)
    powers = jax.tree.map(
        partial(_averaged, pulses, sound), powers._replace(slice_power=powers.slice_power / gain, agc_gain_db=None)
    )
    powers = powers._replace(
        slice_power=powers.slice_power * gain, agc_gain_db=np.stack([10 * np.log10(gain[..., 0])] * 2)
    )
    return Rows(pulses, np.where(sound, 0, int(Flag.DO_NOT_USE)), powers)


def _averaged(pulses: Pulse, sound: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Two means of (row, pulse, ...) values over each pulse's neighbours in its beam, along a new first axis.

    They take those neighbours in turn, so their speckle is independent. A pulse that is alone has its own value twice.
    """
    same = (pulses.beam[:, :, None] == pulses.beam[:, None, :]) & sound[:, None, :]
    apart = (np.degrees(pulses.azimuth[:, :, None] - pulses.azimuth[:, None, :]) + 180) % 360 - 180
    turn = same.cumsum(axis=-1) % 2 == np.arange(2).reshape(2, 1, 1, 1)
    weights = same * np.exp(-((apart / _NEIGHBOURS_DEG) ** 2) / 2) * turn + _ALONE * np.eye(same.shape[-1])
    flat = np.where(sound[..., None], values.reshape(*sound.shape, -1), 0)
    return (weights / weights.sum(axis=-1, keepdims=True) @ flat).reshape(2, *values.shape)


def _swept(given: tuple[Shared, Rows], shifts: Array, chosen: Selection, model: str) -> Outputs:
    shared, rows = given
    beams = rows.pulses.beam == jnp.arange(shared.instrument.beam_count)[:, None, None]

    def twice(shift: Array) -> Observed:
        def once(measured: tuple[Any, Any]) -> Observed:
            return observed(shared, Rows(rows.pulses, rows.flags, *measured), chosen, model, shift)

        return jax.vmap(once, axis_size=2)((rows.powers, rows.sigma0))

    def mean(values: Array, weight: Array) -> Array:
        return (beams * jnp.where(weight > 0, weight * values, 0)).sum(axis=(1, 2)) / (beams * weight).sum(axis=(1, 2))

    before = twice(jnp.zeros(len(chosen)))

    def at(shift: Array) -> Outputs:
        after = twice(shift)
        valid, moved = (before.valid & after.valid).all(axis=0), after.point - before.point
        level, ratios = before.sigma0.mean(axis=0), after.sigma0 / before.sigma0
        # The product of two independent estimates of a change is its square, with none of their speckle.
        square = jnp.log(ratios).prod(axis=0) / PER_DB**2
        weight = jnp.where(valid & (ratios > 0).all(axis=0), jnp.sqrt(pulse_weight(before.sigma0).prod(axis=0)), 0)
        return {
            "sigma0_change_db": jnp.log(mean(after.sigma0.mean(axis=0) / level, valid * pulse_weight(level))) / PER_DB,
            "sigma0_rms_change_db": jnp.sqrt(jnp.maximum(mean(square, weight), 0)),
            "position_rms_change_m": jnp.sqrt(mean(moved.dot(moved)[0], (before.located & after.located)[0])),
            "flagged_fraction": mean(~valid, before.valid.all(axis=0)),
        }

    return jax.vmap(at)(shifts)
