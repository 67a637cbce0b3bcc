"""Sweeps: the whole change in sigma0 and position as one or two parameters move, by `vmap`."""

from collections.abc import Mapping, Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from hy2jax.errors import InputError
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.level1b.inputs import Options, Settings, open_granule
from hy2jax.level1b.jacobians import observed, ready_for
from hy2jax.level1b.kernels import Outputs, Rows, Shared, shared_of
from hy2jax.model.labels import Selection, select
from hy2jax.model.parameters import PER_DB

_MOST_SWEEP_POINTS = 10_000
_SWEEP_ROWS = 128
_SWEEP_SNR = 0.5  # a weaker echo that moves to other slices shows their noise, not the parameter


def sweep(
    granule: netcdf.Source,
    offsets: Mapping[str, Sequence[float] | np.ndarray],
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The change in sigma0 and position, for each beam, as one or two parameters are moved by these `offsets`.

    Args:
        granule: A Level 1A file or dataset. It is thinned to 8,192 pulses.
        offsets: The values to add, by key or label. A list's name, such as "look_deg", moves all its elements together.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, the granule's own.
        corrections: The values about which the parameters move.
        **options: As for `process`.

    Returns:
        The mean and rms change of sigma0 and the rms displacement, over the offsets and the beams.
    """
    grids = [np.asarray(values, float).ravel() for values in offsets.values()]
    if not 1 <= len(grids) <= 2 or not 1 <= np.prod([len(grid) for grid in grids]) <= _MOST_SWEEP_POINTS:
        raise InputError("sweep", f"needs one or two parameters, and from 1 to {_MOST_SWEEP_POINTS:,} points")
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
        shared = (shared_of(prepared), _some_rows(prepared))
    found = settings.runtime.map(_swept, shared, shifts, 16, chosen=chosen, model=settings.model)
    dims, beams = (*offsets, "beam"), prepared.instrument.beam_count
    meanings = {
        "sigma0_change_db": "change of the linear mean of sigma0 relative to each pulse's own, in dB",
        "sigma0_rms_change_db": "rms change of sigma0, in dB",
        "position_rms_change_m": "rms displacement of the cells, in m",
    }
    variables = {
        name: (dims, found[name].reshape(*map(len, grids), beams), {"long_name": about})
        for name, about in meanings.items()
    }
    coords = {**dict(zip(offsets, grids, strict=True)), "beam": list(prepared.instrument.beams.names)}
    return xr.Dataset(variables, coords, {"hy2jax_input": prepared.source, "hy2jax_model": settings.model})


def _some_rows(granule: Granule) -> Rows:
    pulses, index = granule.rows()
    usable = np.flatnonzero(granule.usable[index].any(axis=1))
    some = np.resize(np.random.default_rng(0).permutation(usable)[:_SWEEP_ROWS], _SWEEP_ROWS)
    index, data = index[some], granule.level1a
    powers = granule.powers(index) if data.read_power else None
    sigma0 = None if data.sigma0 is None else data.sigma0[index]
    return Rows(jax.tree.map(lambda values: values[some], pulses), granule.flags[index], powers, sigma0)


def _swept(shared: tuple[Shared, Rows], shifts: Array, chosen: Selection, model: str) -> Outputs:
    before, (origin, _, located), valid = observed(*shared, chosen, model, jnp.zeros(len(chosen)), _SWEEP_SNR)
    beams = shared[1].pulses.beam == jnp.arange(shared[0].instrument.beam_count)[:, None, None]

    def mean(values: Array, where: Array) -> Array:
        return jnp.mean(jnp.broadcast_to(values, beams.shape), axis=(1, 2), where=beams & where)

    def at(shift: Array) -> Outputs:
        after, (point, _, still_located), still_valid = observed(*shared, chosen, model, shift)
        change, moved = after - before, point - origin
        return {
            "sigma0_change_db": jnp.log(mean(jnp.exp(change * PER_DB), valid & still_valid)) / PER_DB,
            "sigma0_rms_change_db": jnp.sqrt(mean(change**2, valid & still_valid)),
            "position_rms_change_m": jnp.sqrt(mean(moved.dot(moved), located & still_located)),
        }

    return jax.vmap(at)(shifts)
