"""An orbit or attitude from outside, in place of the granule's own."""

from dataclasses import replace

from hy2jax.io.atomic import PathLike
from hy2jax.io.level1a import Level1A
from hy2jax.model.parameters import Instrument


def with_navigation(
    data: Level1A, instrument: Instrument, ephemeris: PathLike | None, attitude: PathLike | None, time_scale: str | None
) -> Level1A:
    if ephemeris is not None:
        from hy2jax.io.orbits.ephemeris import read_ephemeris

        data = replace(data, ephemeris=read_ephemeris(ephemeris, data.time, instrument.name, time_scale))
    if attitude is not None:
        from hy2jax.io.orbits.attitude import read_attitude

        data = replace(data, attitude=read_attitude(attitude, instrument.rotation_order, time_scale))
    return data
