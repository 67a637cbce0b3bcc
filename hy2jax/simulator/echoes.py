"""Each pulse's noise-free echo: the scene integrated over the footprint, slice by slice."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.execution.runtime import Runtime
from hy2jax.granule.prepared import Granule
from hy2jax.io.config.targets import Transponder
from hy2jax.level1b.kernels import geolocate
from hy2jax.level1b.landmap import land_map_for
from hy2jax.model.antenna import STANDARD
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import MEAN_RADIUS, surface_point
from hy2jax.model.footprint import doppler_shift, slice_integrals
from hy2jax.model.geolocation import Cell, Pulse, locate
from hy2jax.model.grid import Raster
from hy2jax.model.land import COAST, SEA, UNMAPPED
from hy2jax.model.numerics.fastmath import Value, sincos
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.parameters import Instrument, radar_of
from hy2jax.model.point import point_response
from hy2jax.model.quadrature import Ground, Nodes, integrate
from hy2jax.model.radiometry import offset_of, radar_constant_at, summed, window_of
from hy2jax.model.surface import Surface
from hy2jax.model.track import Track
from hy2jax.simulator.scene import Maps, Scene

_OPEN = Nodes(21, 7, 4.2)
_COASTAL = Nodes(27, 17, 4.2)
_SIDELOBES = Nodes(61, 33, 10.0)
_DOPPLER_STEP = 2000.0  # Hz; assumed
_PART = 4096  # pulses at a time on a CPU
_WORTH_COMPILING = 50_000  # inland pulses; fewer are done sooner with the coast's finer nodes
_CPU_NODES, _CARD_NODES = 8192, 1 << 23  # that are computed at once: what fits a core's cache, and a small card
_WEATHER_STEPS = 6  # in an hour; within each, changing weather stands still


class World(NamedTuple):
    instrument: Instrument
    truth: Corrections
    track: Track
    maps: Maps | Value  # or one sigma0 for everywhere
    points: Value  # (target, 4): latitude and longitude in radians, height, cross-section
    surface: Surface | None


class Echoes(NamedTuple):
    ground: np.ndarray  # (pulse, slice): power over Pcal
    tones: np.ndarray  # the same from transponders
    doppler_command: np.ndarray
    emission_k: np.ndarray | None  # what the antenna sees of the scene's own warmth; None for a uniform Earth


def echoes(granule: Granule, scene: Scene | float, points: list[Transponder], model: str, runtime: Runtime) -> Echoes:
    """Return each pulse's echo from `scene`, or from one sigma0 in dB, and from the transponders at `points`."""
    instrument, count = granule.instrument, len(granule.flags)
    maps: Maps | Value
    hours = 24 * granule.track.day[granule.knots.of(granule.seconds)[0]]
    if isinstance(scene, Scene):
        maps = scene.surface(instrument, float(np.median(hours)))
        coastal, open_sea, emission = _surroundings(granule, scene, maps, model, runtime)
    else:
        maps, coastal, open_sea, emission = np.float64(10 ** (scene / 10)), *np.zeros((2, count), bool), None
    rows = [[*np.radians([p.latitude_deg, p.longitude_deg]), p.height_m, 10 ** (p.rcs_dbsm / 10)] for p in points]
    world = World(instrument, granule.corrections, granule.track, maps, np.reshape(rows, (-1, 4)), granule.surface)
    slices = radar_of(instrument).slice_count
    results = np.zeros((count, slices), np.float32), np.zeros((count, slices), np.float32), np.zeros(count, np.float32)
    if isinstance(scene, Scene) and np.count_nonzero(~coastal & ~open_sea) < _WORTH_COMPILING:
        coastal = ~open_sea
    kinds = [(_OPEN, True, open_sea), (_OPEN, False, ~coastal & ~open_sea), (_COASTAL, False, coastal)]
    how = {"model": model, "offset": bool(np.any(granule.corrections.sigma0_offset))}
    for now, then in _weathers(world, scene, hours, granule.usable):
        for nodes, at_sea, chosen in kinds if instrument.beams.patterns is None else [(_SIDELOBES, False, True)]:
            if (index := np.flatnonzero(chosen & now)).size:
                at_once = _pulses_at_once(nodes, runtime)
                size, own = _PART if runtime.on_cpu else at_once, {"nodes": nodes, "at_sea": at_sea, "at_once": at_once}
                parts = runtime.map(_echoes, then, granule.pulses(index), size, **own, **how)
                for result, part in zip(results, parts, strict=True):
                    result[index] = part
    return Echoes(*results, emission)


def _pulses_at_once(nodes: Nodes, runtime: Runtime) -> int:
    """The power of two of pulses whose footprints, with these nodes each, suit the device."""
    room = _CPU_NODES if runtime.on_cpu else _CARD_NODES
    return int(2 ** max(0, round(np.log2(room / (nodes.elevation * nodes.azimuth)))))


def _weathers(
    world: World, scene: Scene | float, hours: np.ndarray, usable: np.ndarray
) -> Iterator[tuple[np.ndarray, World]]:
    """Yield the usable pulses of each step of the weather, with the world as it is then."""
    if not isinstance(scene, Scene) or scene.weather_hours is None:
        yield usable, world
        return
    steps = np.rint(hours * _WEATHER_STEPS)
    for step in np.unique(steps[usable]):
        yield usable & (steps == step), world._replace(maps=scene.surface(world.instrument, step / _WEATHER_STEPS))


def _surroundings(
    granule: Granule, scene: Scene, maps: Maps, model: str, runtime: Runtime
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each footprint is on a coast, whether it is on open sea, and its brightness temperature."""
    cells, beams = geolocate(granule, runtime, model), granule.instrument.beams
    beam = granule.level1a.beam
    latitude, longitude, distance = (np.nan_to_num(cells[name]) for name in ("latitude", "longitude", "slant_range"))
    # The one-way footprint, as a circle of the same area.
    width = np.radians(np.sqrt(beams.beamwidth_elevation_deg * beams.beamwidth_azimuth_deg))[beam]
    incidence = np.radians(np.nan_to_num(cells["incidence_angle"]))
    size = distance * width * (STANDARD / MEAN_RADIUS) * np.sqrt(2 / np.cos(incidence))
    shared = (land_map_for(granule, scene.land_mask).surroundings, maps)
    kind, land, warmth = runtime.map(
        _seen_around, shared, (np.radians(latitude), np.radians(longitude), size), runtime.part_size(_PART)
    )
    sea_k = np.array([scene.sea_emission_k[name.startswith("V")] for name in beams.polarizations])[beam]
    emission_k = sea_k + (scene.land_emission_k - sea_k) * warmth
    return np.isin(kind, (COAST, UNMAPPED)), (kind == SEA) & (land == 0), emission_k


def _seen_around(shared: tuple[Raster, Maps], footprints: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    latitude, longitude, size = footprints
    north, east = (axis.reshape(-1, 1) for axis in np.meshgrid(*[np.linspace(-2.75, 2.75, 6)] * 2))
    weights = np.exp(-(north**2 + east**2) / 2)
    land, warmth = shared[1].warmth(latitude + north * size, longitude + east * size / sincos(latitude)[1])
    return shared[0].nearest(latitude, longitude), land.max(axis=0), (warmth * weights).sum(axis=0) / weights.sum()


def _open_sea(maps: Maps, beam: Value, ground: Ground) -> Array:
    """The sea is smooth, so a few of the `_OPEN` nodes give its sigma0 at them all."""
    shape, strides = (_OPEN.azimuth, _OPEN.elevation), (2, 4)
    few = jax.tree.map(with_fusion_barrier(lambda values: values.reshape(shape)[:: strides[0], :: strides[1]]), ground)
    across, along = (
        np.maximum(1 - abs(np.arange(count)[:, None] - np.arange(0, count, stride)) / stride, 0)
        for count, stride in zip(shape, strides, strict=True)
    )
    return jnp.exp(jnp.log(maps.sea(beam, few)).ravel() @ np.kron(across, along).T)


def _echoes(
    world: World, pulses: Pulse, model: str, nodes: Nodes, at_sea: bool, offset: bool, at_once: int
) -> tuple[Array, Array, Array]:
    instrument, truth, track, maps, points, surface = world
    radar = radar_of(instrument)

    def aim(pulse: Pulse) -> tuple[Cell, Pulse]:
        believed = locate(instrument, Corrections(), track, pulse, model)  # all that the spacecraft knows
        shift = doppler_shift(radar, believed.pose.velocity.dot(believed.axes.z))
        command = jnp.round(shift / _DOPPLER_STEP) * _DOPPLER_STEP
        return locate(instrument, truth, track, pulse, model, surface=surface), pulse._replace(doppler_command=command)

    def ground_echo(aimed: tuple[Cell, Pulse]) -> Array:
        cell, pulse = aimed
        if not isinstance(maps, Maps):
            whole, slices = (maps * part for part in integrate(instrument, cell, pulse, model, nodes))
        else:
            morning = (track.day[pulse.knot] + cell.longitude / (2 * np.pi)) % 1 < 0.5
            height = maps.height.at(cell.latitude, cell.longitude) if surface is None else 0.0
            scene = partial(_open_sea, maps, pulse.beam) if at_sea else partial(maps.sigma0, pulse.beam, morning)
            whole, slices = integrate(instrument, cell, pulse, model, nodes, scene, height)
        if model == "paper":  # which takes the summed slices to hold the whole echo
            held = summed(radar, slices, window_of(instrument, cell, pulse, model).first)
            slices *= whole / jnp.maximum(held, 1e-3 * whole)
        return jnp.maximum(slices, 0)

    def received(cell: Cell, pulse: Pulse, ground: Array) -> tuple[Array, Array, Array]:
        response, frequency = point_response(instrument, cell, pulse, surface_point(*points.T[:3]), model)
        index = jnp.floor(frequency / radar.slice_width_hz + radar.slice_count / 2)
        tones = (index == jnp.arange(radar.slice_count)[:, None]) @ (response * points[:, 3])
        if offset:  # the echo lacks what processing will add
            even, window = slice_integrals(instrument, cell, pulse), window_of(instrument, cell, pulse, model)
            even *= window.integral / jnp.where(window.holds_echo, summed(radar, even, window.first), window.integral)
            ground -= offset_of(instrument, truth, pulse) * even
        constant = radar_constant_at(instrument, truth, track, cell, pulse)
        return jnp.where(cell.valid, ground / constant, 0), tones / constant, jnp.asarray(pulse.doppler_command)

    aimed = jax.vmap(aim)(pulses)
    return jax.vmap(received)(*aimed, jax.lax.map(ground_echo, aimed, batch_size=at_once))
