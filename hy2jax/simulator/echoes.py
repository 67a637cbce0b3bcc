"""Each pulse's noise-free echo: the scene integrated over the footprint, slice by slice."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.execution.runtime import Runtime
from hy2jax.granule.prepared import Granule
from hy2jax.io.targets import Transponder
from hy2jax.level1b.kernels import geolocate
from hy2jax.level1b.landmap import land_map_for
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import surface_point
from hy2jax.model.footprint import doppler_shift
from hy2jax.model.geolocation import Cell, Pulse, locate
from hy2jax.model.grid import Raster
from hy2jax.model.land import COAST, UNMAPPED
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import Instrument, radar_of
from hy2jax.model.point import point_response
from hy2jax.model.quadrature import Nodes, integrate
from hy2jax.model.radiometry import attenuation_of, radar_constant, summed, window_of
from hy2jax.model.surface import Surface
from hy2jax.model.track import Track
from hy2jax.simulator.scene import Maps, Scene

_OPEN = Nodes(21, 7, 4.2)
_COASTAL = Nodes(27, 17, 4.2)
_SIDELOBES = Nodes(61, 33, 10.0)
_DOPPLER_STEP = 2000.0  # Hz; assumed
_PART = 4096
_CACHED_NODES = 8192


class World(NamedTuple):
    instrument: Instrument
    truth: Corrections
    track: Track
    maps: Maps | Value  # or one sigma0 for everywhere
    points: Value  # (target, 4): latitude and longitude in radians, height, cross-section
    surface: Surface | None


def echoes(
    granule: Granule, scene: Scene | float, points: list[Transponder], model: str, runtime: Runtime
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ground's and the transponders' power in each slice, over Pcal; and the Doppler command."""
    instrument, count = granule.instrument, len(granule.flags)
    rough = np.zeros(count, bool)
    if isinstance(scene, Scene):
        cells = geolocate(granule, runtime, model)
        near = land_map_for(granule, scene.land_mask).surroundings
        place = tuple(np.radians(np.nan_to_num(cells[name])) for name in ("latitude", "longitude"))
        rough = np.isin(runtime.map(_nearest, near, place, 65_536), (COAST, UNMAPPED))
    rows = [[*np.radians([p.latitude_deg, p.longitude_deg]), p.height_m, 10 ** (p.rcs_dbsm / 10)] for p in points]
    maps = scene.surface(instrument) if isinstance(scene, Scene) else np.float64(10 ** (scene / 10))
    world = World(instrument, granule.corrections, granule.track, maps, np.reshape(rows, (-1, 4)), granule.surface)
    slices = radar_of(instrument).slice_count
    results = np.zeros((count, slices), np.float32), np.zeros((count, slices), np.float32), np.zeros(count, np.float32)
    for nodes, chosen in ((_OPEN, ~rough), (_COASTAL, rough)):
        if (index := np.flatnonzero(chosen & granule.usable)).size:
            nodes = nodes if instrument.beams.patterns is None else _SIDELOBES
            parts = runtime.map(_echoes, world, granule.pulses(index), _PART, model=model, nodes=nodes)
            for result, part in zip(results, parts, strict=True):
                result[index] = part
    return results


def _nearest(raster: Raster, place: tuple[Array, Array]) -> Array:
    return raster.nearest(*place)


def _echoes(world: World, pulses: Pulse, model: str, nodes: Nodes) -> tuple[Array, Array, Array]:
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
            whole, slices = integrate(
                instrument, cell, pulse, model, nodes, partial(maps.sigma0, pulse.beam, morning), height
            )
        if model == "paper":  # which takes the summed slices to hold the whole echo
            slices *= whole / jnp.maximum(
                summed(radar, slices, window_of(instrument, cell, pulse, model)), 1e-3 * whole
            )
        return jnp.maximum(slices, 0)

    def received(cell: Cell, pulse: Pulse, ground: Array) -> tuple[Array, Array, Array]:
        response, frequency = point_response(instrument, cell, pulse, surface_point(*points.T[:3]), model)
        place = jnp.floor(frequency / radar.slice_width_hz + radar.slice_count / 2)
        tones = (place == jnp.arange(radar.slice_count)[:, None]) @ (response * points[:, 3])
        constant = radar_constant(instrument, truth, track, pulse, attenuation_of(instrument, truth, cell, pulse))
        return jnp.where(cell.valid, ground / constant, 0), tones / constant, jnp.asarray(pulse.doppler_command)

    aimed = jax.vmap(aim)(pulses)
    batch = 2 ** max(0, round(np.log2(_CACHED_NODES / (nodes.elevation * nodes.azimuth))))
    return jax.vmap(received)(*aimed, jax.lax.map(ground_echo, aimed, batch_size=batch))
