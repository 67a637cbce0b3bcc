"""A located granule made ready for the model: each pulse's own time, and then the ray to its place."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError, warn
from hy2jax.execution.runtime import Runtime
from hy2jax.flags import NOT_LOCATABLE, Flag
from hy2jax.granule.knots import knots_around, track_on
from hy2jax.granule.located import OTHER_ORBIT, Rays, no_ray, with_rays
from hy2jax.granule.marks import mark
from hy2jax.granule.navigation.orbit import fitted_orbit, usable_fixes
from hy2jax.granule.navigation.series import Piece, outside, seconds_since
from hy2jax.granule.prepared import Granule
from hy2jax.granule.rows import Block, blocks
from hy2jax.granule.screening import prepare_granule
from hy2jax.io.level1a import REFERENCE_ANGLES, SERVICEABLE_S, Level1A, is_place
from hy2jax.io.timescales import NAT, SECOND
from hy2jax.level1b.kernels import Outputs, Shared, collect
from hy2jax.model.aiming import Place, Sighting, aim_at, look_error, place_at, sighting, toward_spacecraft
from hy2jax.model.corrections import Corrections
from hy2jax.model.geolocation import Pulse, coasting_pose, locate
from hy2jax.model.parameters import Instrument
from hy2jax.model.rows import row_pose
from hy2jax.model.surface import Surface

_NEGLIGIBLE_S = 0.1
_MOST_MISS = np.radians(1.0)  # by which the orbit may pass a pulse's line of sight
_SEARCH_STEP = 8.0  # s between knots
_HIGH = 1500.0  # m; lower ground is met to centimetres, and hides nothing unless it is steep
_HIGH_AND_STEEP = 150.0  # m; above all of the geoid
_RIDGE = 50.0  # m above a place, at which its ray has met other ground
_PART = 8192  # pulses at a time on a CPU


def missing_for_rays(data: Level1A, has_orbit_file: bool) -> str:
    """What a located granule lacks for its rays to be found, in words that follow "has"; or ""."""
    if not data.is_located:
        return ""
    absent = " and ".join(f"no '{name}'" for name in REFERENCE_ANGLES if getattr(data, name) is None)
    faults = {
        "no 'time'": not data.has_time,
        "no orbit ('ephemeris_time' and 'position', or --ephemeris)": data.ephemeris is None and not has_orbit_file,
        f"times good only to {data.time_accuracy_s:g} s, with {absent} to find each pulse's own from": (
            absent and data.time_accuracy_s > SERVICEABLE_S
        ),
    }
    return " and ".join(words for words, holds in faults.items() if holds)


def prepare_located(
    data: Level1A,
    instrument: Instrument,
    corrections: Corrections,
    surface: Surface | None,
    runtime: Runtime,
    model: str,
) -> Granule:
    """As `prepare_granule`, with the angles that take each uncorrected pulse to its place on `surface`."""
    if not len(data.time):
        return prepare_granule(data, instrument, corrections, model)
    runtime = replace(runtime, precision="float64")  # as the rest of the screening is
    if data.time_accuracy_s:
        data = replace(data, time=_own_times(data, instrument, surface, runtime, model), rough_time=data.time)
    granule = prepare_granule(data, instrument, corrections, model)
    rays = _rays(granule, surface, runtime, model)
    granule = with_rays(granule, rays, model)
    if surface is not None:
        _check_high_ground(granule, rays.height, surface, runtime, model)
    return granule


def _rays(granule: Granule, surface: Surface | None, runtime: Runtime, model: str) -> Rays:
    shared = Shared(granule.instrument, Corrections(), granule.track, surface=surface)
    kernel = runtime.over_rows(_ray_rows, model=model)

    def work(shared: Shared, block: Block) -> tuple[slice, Outputs]:
        places = (block.pack(values[block.pulses]).astype(float, copy=False) for values in granule.level1a.places)
        outputs = kernel(shared, (*granule.block_times(block), *places))
        return block.pulses, {name: block.unpack(values) for name, values in runtime.fetch(outputs).items()}

    return Rays(**collect(len(granule.flags), runtime.spread(work, shared, blocks(granule.bounds, runtime.rows))))


def _ray_rows(shared: Shared, rows: tuple[Array, ...], model: str) -> Outputs:
    """The fields of `Rays`, from each row's knot and each pulse's time offset, latitude and longitude."""

    def one_row(knot: Array, offsets: Array, *places: Array) -> Outputs:
        pose = row_pose(*shared[:3], knot, offsets)

        def one_pulse(offset: Array, *degrees: Array) -> Outputs:
            place = _place(shared, *degrees)
            aim = aim_at(shared.instrument, pose, offset, place, model)
            angles = jnp.degrees(aim.look), jnp.degrees(aim.azimuth)
            rough = (jnp.asarray(values, jnp.float32) for values in (aim.cos_incidence, place.height))
            return dict(zip(Rays._fields, (*angles, aim.delay, *rough), strict=True))

        return jax.vmap(one_pulse)(offsets, *places)

    return jax.vmap(one_row)(*rows)


def _check_high_ground(granule: Granule, height: np.ndarray, surface: Surface, runtime: Runtime, model: str) -> None:
    """Follow the rays to high places with `locate`: take out its last decimetres, and flag those that a ridge stops."""
    lowest = _HIGH_AND_STEEP if surface.samples else _HIGH
    index = np.flatnonzero((np.abs(height) > lowest) & (granule.flags & np.uint16(NOT_LOCATABLE) == 0))
    if index.size and granule.look_offset is not None:
        shared = Shared(granule.instrument, Corrections(), granule.track, surface=surface)
        error, reached = runtime.map(_landings, shared, granule.pulses(index), runtime.part_size(_PART), model=model)
        granule.look_offset[index] += error
        mark(granule.flags, Flag.NO_SURFACE, index[reached - height[index] > _RIDGE])


def _landings(shared: Any, pulses: Pulse, model: str) -> tuple[Array, Array]:
    """Each pulse's `look_error`, and the height at which its ray first meets the ground; NaN if that is not sure."""

    def one_pulse(pulse: Pulse) -> tuple[Array, Array]:
        given = shared.instrument, shared.corrections, shared.track, pulse, model
        cell = locate(*given, coasting_pose(*given), shared.surface)
        return look_error(shared.surface, cell), jnp.where(cell.valid, cell.height, jnp.nan)

    return jax.vmap(one_pulse)(pulses)


def _place(shared: Shared, *degrees: Array) -> Place:
    """The place at a latitude and longitude. A fill, which is flagged elsewhere, counts as zero."""
    return place_at(shared.surface, *(jnp.radians(jnp.where(abs(angle) <= 360, angle, 0)) for angle in degrees))


def _own_times(
    data: Level1A, instrument: Instrument, surface: Surface | None, runtime: Runtime, model: str
) -> np.ndarray:
    """When the spacecraft saw each place from its azimuth and incidence, in TAI nanoseconds.

    A pulse for which that cannot be found keeps its given time if that is serviceable, and otherwise gets `NAT`.
    """
    accuracy, incidence, azimuth = data.time_accuracy_s, data.reference_incidence_angle, data.reference_azimuth_angle
    if incidence is None or azimuth is None:
        if accuracy > _NEGLIGIBLE_S:
            warn(
                data.source,
                f"its times are good only to {accuracy:g} s, and are used as they are: finding each pulse's own takes "
                f"both '{REFERENCE_ANGLES[0]}' and '{REFERENCE_ANGLES[1]}'",
            )
        return data.time
    placed = is_place(*data.places) & (data.time != NAT)
    index = np.flatnonzero(placed & (incidence >= 0) & (incidence < 90) & (azimuth >= -360) & (azimuth <= 720))
    own = data.time.copy() if accuracy <= SERVICEABLE_S else np.where(placed, NAT, data.time)
    if placed.any() and not index.size and accuracy > SERVICEABLE_S:
        raise InputError(
            data.source,
            "has no pulse with a possible incidence and azimuth to find its own time from; is a scale missing?",
        )
    if not index.size or data.ephemeris is None:
        return own
    epoch, reach = int(data.ephemeris.time[usable_fixes(data.ephemeris)].min()), 3 * accuracy + 1
    given = seconds_since(data.time[index], epoch)
    orbit = fitted_orbit(data.ephemeris, epoch, (given.min() - reach, given.max() + reach))
    start = _nearest_covered(orbit.pieces, given) if orbit.pieces else np.full(len(given), np.inf)
    near = np.abs(start - given) <= reach
    if orbit.impossible or not near.any():
        return data.time  # the screening names the fault
    starts, stops = np.array([piece[:2] for piece in orbit.pieces]).T
    knots = knots_around(data.source, starts, stops, _SEARCH_STEP, reach)
    shared = Shared(instrument, Corrections(), track_on(knots, epoch, orbit.pieces, []), surface=surface)
    knot, origin = knots.of(start)
    angles = [values[index].astype(float, copy=False) for values in (*data.places, incidence, azimuth)]
    steps = 2 if accuracy <= SERVICEABLE_S else 5
    seen = runtime.map(
        _sightings, shared, (knot, start - origin, *angles), runtime.part_size(_PART), steps=steps, model=model
    )
    shift = np.clip(origin + seen.offset - given, -2 * reach, 2 * reach)
    found = (seen.miss < _MOST_MISS) & (np.abs(shift) <= reach)
    beyond = outside(orbit.pieces, given + shift, 0.0)
    beyond = ~near if beyond is None else beyond | ~near  # which the screening flags as having no ephemeris
    if np.count_nonzero(found & ~beyond) <= np.count_nonzero(~beyond) / 2:
        raise InputError(
            data.source,
            f"{no_ray(data)} from the stated azimuth and incidence within {accuracy:g} s of their times; "
            f"{OTHER_ORBIT} The azimuth must be that of the look, away from the spacecraft and clockwise from north",
        )
    # Times that are nearly as good as the angles keep their share of the weight.
    shift *= accuracy**2 / (accuracy**2 + np.median(seen.timing_error[found][::16]) ** 2)
    own[index] = np.where(found | beyond, data.time[index] + np.rint(shift * SECOND).astype(np.int64), NAT)
    return own


def _nearest_covered(orbit: list[Piece], seconds: np.ndarray) -> np.ndarray:
    """The nearest times that the orbit covers."""
    starts, stops = np.array([piece[:2] for piece in orbit]).T
    nearest = np.searchsorted((stops[:-1] + starts[1:]) / 2, seconds)
    return np.clip(seconds, starts[nearest], stops[nearest])


def _sightings(shared: Shared, batch: Any, steps: int, model: str) -> Sighting:
    def one_pulse(knot: Array, offset: Array, latitude: Array, longitude: Array, *angles: Array) -> Sighting:
        place = _place(shared, latitude, longitude)
        sight = toward_spacecraft(place, *map(jnp.radians, angles))
        return sighting(shared.instrument, shared.track, knot, offset, place, sight, steps, model)

    return jax.vmap(one_pulse)(*batch)
