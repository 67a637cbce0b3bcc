"""The model's functions composed for whole blocks of pulses, and the loop that feeds a granule through them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.execution.runtime import Runtime
from hy2jax.flags import Flag
from hy2jax.granule.knots import padded
from hy2jax.granule.prepared import Granule
from hy2jax.granule.rows import Block, blocks
from hy2jax.io.outputs.level1b import BY_SLICE, FIELDS, Columns, Piece
from hy2jax.level1b.bands import Coverage, flag_where, footprint_and_centroid, slice_outputs
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import latitude_longitude
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.land import (
    FOOTPRINT,
    ONE_SLICE,
    SUMMED_SLICES,
    LandMap,
    land_fractions,
    nested_land_fractions,
)
from hy2jax.model.measurement import Measurement, ProducersSigma0, Telemetry, measure
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.numerics.sampling import to_float32
from hy2jax.model.parameters import Instrument, from_decibels
from hy2jax.model.radiometry import Backscatter, Nominal, nominal_of
from hy2jax.model.receiver import Powers, Receiver, at_pulse
from hy2jax.model.rows import map_rows
from hy2jax.model.surface import Surface
from hy2jax.model.track import Track

Outputs = dict[str, Any]


class Shared(NamedTuple):
    """What all pulses of a granule share."""

    instrument: Instrument
    corrections: Corrections
    track: Track
    receiver: Receiver | None = None
    record: dict[str, Value] | None = None  # the receiver's, with NaN where it is unknown
    land: LandMap | None = None
    surface: Surface | None = None
    slice_land: LandMap | None = None


class Rows(NamedTuple):
    """A block of pulses as (row, pulse), with whichever measurement the granule has."""

    pulses: Pulse
    flags: Value
    powers: Powers | None = None
    sigma0: Value | None = None


def shared_of(granule: Granule, land: LandMap | None = None) -> Shared:
    record = granule.record and {
        "noise_power": padded(granule.record.noise),
        "calibration_power": padded(granule.record.calibration),
    }
    return Shared(
        granule.instrument, granule.corrections, granule.track, granule.receiver, record, land, granule.surface
    )


def rows_of(granule: Granule, block: Block, powers: Powers | None) -> Rows:
    sigma0 = granule.level1a.sigma0
    return Rows(
        granule.block_rows(block),
        block.pack(granule.flags[block.pulses]),
        jax.tree.map(block.pack, powers),
        None if sigma0 is None else block.pack(sigma0[block.pulses]),
    )


def run_blocks(
    granule: Granule, runtime: Runtime, kernel: Callable[[Any, Rows], Outputs], shared: Any, powers: bool = True
) -> Iterator[Piece]:
    """Run `kernel(shared, rows)` on each block of the granule, and yield its slice of the pulses with its columns.

    Blocks are computed on several threads, but read in the caller's, as netCDF needs.
    """

    def work(shared: Any, item: tuple[Block, Callable[[], Powers] | None]) -> Piece:
        block, deferred = item
        outputs = kernel(shared, rows_of(granule, block, deferred() if deferred else None))
        return block.pulses, {name: block.unpack(values) for name, values in runtime.fetch(outputs).items()}

    wanted = powers and granule.level1a.read_power is not None
    items = (
        (block, granule.deferred_powers(block.pulses) if wanted else None)
        for block in blocks(granule.bounds, runtime.rows)
    )
    return runtime.spread(work, shared, items)


def collect(count: int, pieces: Iterator[Piece], order: np.ndarray | None = None) -> Columns:
    """Join the pieces of `run_blocks` into columns of `count` pulses. `order` is each pulse's place in them."""
    columns: Columns = {}
    for pulses, piece in pieces:
        for name, values in piece.items():
            if name not in columns:
                columns[name] = np.empty((count, *values.shape[1:]), values.dtype)
            columns[name][pulses if order is None else order[pulses]] = values
    return columns


def geolocate(granule: Granule, runtime: Runtime, model: str) -> Columns:
    """Each pulse's latitude, longitude, incidence, azimuth, slant range and height alone."""
    shared = Shared(granule.instrument, granule.corrections, granule.track, surface=granule.surface)
    pieces = run_blocks(granule, runtime, runtime.over_rows(geolocation_rows, model=model), shared, powers=False)
    return collect(len(granule.flags), pieces) or dict.fromkeys(("latitude", "longitude"), np.zeros(0))


def geolocation_rows(shared: Shared, rows: Rows, model: str) -> Outputs:
    return map_rows(lambda cell, _: _geometry(cell), *shared[:3], rows.pulses, model=model, surface=shared.surface)


def level1b_rows(shared: Shared, rows: Rows, model: str, names: tuple[str, ...] | None = None) -> Outputs:
    """A block's Level 1B variables with these `names`; by default, all that the model gives but for the slices.

    The compiler drops the work behind the others. Land fractions need the maps in `shared`.
    """
    by_slice = not set(BY_SLICE).isdisjoint(names or ())

    def one_pulse(
        cell: Cell, pulse: Pulse, flags: Array, powers: Powers | None, sigma0: Array | None, nominal: Nominal | None
    ) -> tuple[Outputs, Coverage, Coverage, Coverage | None]:
        outputs = _geometry(cell)
        below = (jnp.degrees(angle) for angle in latitude_longitude(to_float32(cell.pose.up)))
        for name, angle in zip(("subsatellite_latitude", "subsatellite_longitude"), below, strict=True):
            outputs[name] = jnp.where(pulse.valid, angle, jnp.nan)
        flags |= jnp.where(
            cell.off_surface,
            flag_where(Flag.NO_SURFACE, True),
            flag_where(Flag.MISSES_EARTH, pulse.valid & ~cell.valid),
        )
        found = measure(*shared[:3], cell, pulse, given_of(shared, powers, sigma0, nominal), model)
        flags = _with_faults_of(found, flags)
        if powers is not None or sigma0 is not None:
            outputs["sigma0"] = jnp.where(flags == 0, found.sigma0, jnp.nan)
        if powers is not None and found.backscatter is not None:
            outputs |= _radiometry(shared, pulse, flags, powers, found.backscatter)
        outputs["quality_flag"] = flags | flag_where(Flag.DO_NOT_USE, flags != 0)
        footprint, centroid = footprint_and_centroid(shared.instrument, cell, pulse, found.first_slice, nominal, model)
        slices = None
        if by_slice and shared.receiver is not None and powers is not None:
            each, slices = slice_outputs(*shared[:3], shared.receiver, cell, pulse, powers, flags, model)
            outputs |= each
        return outputs | centroid.coordinates("centroid_"), footprint, centroid, slices

    nominal = nominal_rows(shared, rows, model)
    outputs, footprint, centroid, slices = map_rows(
        one_pulse, *shared[:3], rows.pulses, *rows[1:], nominal, model=model, surface=shared.surface
    )
    if shared.land is not None and rows.powers is None and nominal is None:
        outputs["land_fraction"] = outputs["centroid_land_fraction"] = land_fractions(shared.land, *footprint)
    elif shared.land is not None and names is not None and "centroid_land_fraction" not in names:
        outputs["land_fraction"] = land_fractions(shared.land, *footprint)
    elif shared.land is not None:
        nested = {FOOTPRINT: footprint.ellipses, SUMMED_SLICES: centroid.ellipses}
        outputs["land_fraction"], summed = nested_land_fractions(shared.land, nested, *footprint[1:])
        outputs["centroid_land_fraction"] = jnp.where(centroid.valid, summed, jnp.nan)
    if shared.slice_land is not None:
        outputs["slice_land_fraction"] = land_fractions(shared.slice_land, **slices._asdict(), lattice=ONE_SLICE)
    return {
        name: values.astype(jax.dtypes.canonicalize_dtype(FIELDS[name][0]))
        for name, values in outputs.items()
        if names is None or name in names
    }


def given_of(
    shared: Shared, powers: Powers | None, sigma0: Array | None, nominal: Nominal | None
) -> Telemetry | ProducersSigma0 | None:
    """One pulse's element of `Rows` and of `nominal_rows`, as `measure` takes them."""
    if powers is None:
        return None if sigma0 is None else ProducersSigma0(sigma0, nominal)
    if shared.receiver is None:
        raise ValueError("slice powers need a receiver record")
    return Telemetry(shared.receiver, powers)


def nominal_rows(shared: Shared, rows: Rows, model: str) -> Nominal | None:
    """The slices, integral and attenuation that uncorrected pointing gives, which recalibration divides out.

    Only a radar's measured sigma0 needs them; the result is None for any other granule.
    """
    if rows.sigma0 is None or shared.instrument.radar is None:
        return None
    nominal = partial(nominal_of, shared.instrument, model=model, reading=shared.corrections.reading)
    return map_rows(nominal, shared.instrument, Corrections(), shared.track, rows.pulses, model=model)


def _geometry(cell: Cell) -> Outputs:
    angles = {
        "latitude": cell.latitude,
        "longitude": cell.longitude,
        "incidence_angle": cell.incidence,
        "azimuth_angle": cell.azimuth,
    }
    outputs = {name: jnp.degrees(angle) for name, angle in angles.items()}
    outputs |= {"slant_range": cell.slant_range, "height": jnp.asarray(cell.height, cell.slant_range.dtype)}
    return {name: jnp.where(cell.valid, values, jnp.nan) for name, values in outputs.items()}


def _radiometry(shared: Shared, pulse: Pulse, flags: Array, powers: Powers, result: Backscatter) -> Outputs:
    """The variables that only telemetry gives."""
    if shared.record is None:
        raise ValueError("slice powers need a receiver record")
    values = {"snr": result.snr, "kp": result.kp, "attenuation_db": result.attenuation_db}
    values |= dict(zip(("kp_a", "kp_b", "kp_c"), result.kp_terms, strict=True))
    outputs = {name: jnp.where(flags == 0, value, jnp.nan) for name, value in values.items()}
    outputs["first_slice"] = jnp.where(flags == 0, result.window.first, -1)
    outputs["total_power"] = sum(list(powers.slice_power)) * from_decibels(-powers.agc_gain_db)
    timed = flags & int(Flag.BAD_TIME | Flag.NO_EPHEMERIS) == 0
    for name, record in shared.record.items():
        outputs[name] = jnp.where(timed, at_pulse(record, shared.track, pulse), jnp.nan)
    if powers.noise_factor is not None:
        outputs["noise_power"] *= powers.noise_factor
    return outputs


@with_fusion_barrier
def _with_faults_of(found: Measurement, flags: Array) -> Array:
    flags |= flag_where(Flag.ECHO_OUTSIDE_SLICES, (flags == 0) & jnp.logical_not(found.holds_echo))
    return flags if found.backscatter is None else flags | flag_where(Flag.BAD_SIGNAL, ~found.backscatter.signal_valid)
