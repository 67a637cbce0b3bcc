"""Level 1B to wind cells: the mean of each view's pulses in each cell of the swath grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, overload

import numpy as np
import xarray as xr

from hy2jax.errors import InputError, name_of_all, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike, check_output
from hy2jax.io.config.identity import Identity, platform_in
from hy2jax.io.outputs import bufr
from hy2jax.io.outputs.cells import CELLS, ROWS, VIEWS, cells_dataset, write_cells
from hy2jax.io.outputs.level1b import Columns
from hy2jax.io.paths import format_by_name
from hy2jax.io.sources import expand
from hy2jax.io.timescales import SECOND, iso, to_utc
from hy2jax.products import swath
from hy2jax.products.batch import Progress, check_alike, check_platform, provenance, readable
from hy2jax.products.pulses import Survey, joined_track, pulses_between, survey
from hy2jax.products.swath import SOUTHERNMOST, TURN, GroundTrack, Revolution

MAX_LAND = 0.02
_REACH_S = 420.0  # the longest that the spacecraft takes from seeing a point to passing it
_SEAM = 0.02  # radians of orbit, within which a pulse may belong to the next revolution
_SETTINGS = ("hy2jax_corrections", "hy2jax_model", "hy2jax_instrument", "hy2jax_surface")


@overload
def cells(
    granules: Any, output: None = None, *, max_land: float = ..., progress: Progress | None = ...
) -> xr.Dataset: ...
@overload
def cells(granules: Any, output: PathLike, *, max_land: float = ..., progress: Progress | None = ...) -> None: ...
def cells(
    granules: Any, output: PathLike | None = None, *, max_land: float = MAX_LAND, progress: Progress | None = None
) -> xr.Dataset | None:
    """Average Level 1B's pulses into four views in each 25 km cell of the swath, as a wind processor needs them.

    Args:
        granules: Level 1B of one platform, in any order: datasets, files, folders or glob patterns. A pulse that
            several of them hold counts once. One that cannot be read is left out, with a warning.
        output: A file to write, one orbit at a time: netCDF if its name ends in `.nc`, or BUFR if in `.bufr`.
        max_land: The largest land fraction, from 0 to 1, that a pulse may have.
        progress: Called with the stage, the work done and the work in all.

    Returns:
        The cells, over `row`, `cell` and `view`; or None if they were written to `output`.
    """
    if not 0 <= max_land <= 1:
        raise InputError("max_land", f"is a fraction from 0 to 1, not {max_land:g}")
    sources = expand(granules)
    if output is not None:
        check_output(output, map(netcdf.source_name, sources))
        if as_bufr := format_by_name(output, [".bufr"]) == ".bufr":
            bufr.require_codes(output)
    report = progress or (lambda *_: None)
    surveys, left_out = [], list[str]()
    for granule in readable(sources, partial(survey, needs_land=max_land < 1), left_out):
        surveys.append(granule)
        report("reading", len(surveys) + len(left_out), len(sources))
    name = name_of_all([granule.name for granule in surveys])
    _check_together(surveys)
    surveys = sorted((item for item in surveys if item.track["time"].size), key=lambda item: item.track["time"][0])
    orbits = _Flight.of(name, surveys).rows(max_land, report) if surveys else iter(())
    if (first := next(orbits, None)) is None:
        raise InputError(name, f"has no usable pulse with at most {100 * max_land:g} % land, so there are no cells")
    pieces, attrs = chain([first], orbits), _attributes(surveys, left_out, max_land)
    polarizations = [name for _, name in (*surveys[0].beams, (1, "unknown"))][:2] * 2
    if output is None:
        return cells_dataset(list(pieces), polarizations, attrs)
    (bufr.write_bufr if as_bufr else write_cells)(output, pieces, polarizations, attrs)
    return None


def _platform(granule: Survey) -> str:
    return platform_in(granule.name, granule.attrs) or "unknown"


def _check_together(surveys: Sequence[Survey]) -> None:
    def traits(granule: Survey) -> dict[str, Any]:
        return {"beams": [name for _, name in granule.beams]}

    first = surveys[0]
    for granule in surveys:
        check_platform(Identity(granule.name, _platform(granule)), Identity(first.name, _platform(first)))
        check_alike(granule.name, traits(granule), first.name, traits(first))
    for key in _SETTINGS:
        stated = [granule for granule in surveys if key in granule.attrs]
        if other := next((item for item in stated if item.attrs[key] != stated[0].attrs[key]), None):
            warn(other.name, f"differs from {stated[0].name} in its '{key}'; their pulses are averaged all the same")


def _attributes(surveys: Sequence[Survey], left_out: list[str], max_land: float) -> dict[str, Any]:
    first = surveys[0].attrs
    shared = {key: first[key] for key in _SETTINGS if all(item.attrs.get(key) == first.get(key, 0) for item in surveys)}
    return {
        **provenance("cells", [granule.name for granule in surveys], left_out, first),
        **shared,
        "title": f"{_platform(surveys[0])} wind cells",
        "platform": _platform(surveys[0]),
        "hy2jax_max_land": max_land,
    }


@dataclass(frozen=True)
class _Flight:
    """All the granules, and the orbits that they were taken on."""

    name: str
    surveys: Sequence[Survey]
    epoch: int  # TAI nanoseconds, from which the track and the orbits count seconds
    track: GroundTrack
    orbits: dict[int, Revolution]

    @classmethod
    def of(cls, name: str, surveys: Sequence[Survey]) -> "_Flight":
        points = joined_track([granule.track for granule in surveys])
        epoch = int(points["time"][0])
        coordinates = (np.radians(points[key].astype(float)) for key in ("latitude", "longitude"))
        track = GroundTrack((points["time"] - epoch) / SECOND, *coordinates)
        flown = swath.orbits_of(name, track)
        beside = {number + step: orbit.later(step) for number, orbit in flown.items() for step in (-1, 1)}
        orbits = dict(sorted((beside | flown).items()))
        known = np.zeros(len(track.time), bool)
        for orbit in orbits.values():
            known[slice(*np.searchsorted(track.time, [orbit.start - 1, orbit.stop + 1]))] = True
        if not known.all():
            moment = iso(to_utc(points["time"][~known])[0])
            warn(name, f"a lone stretch of pulses, at {moment}, is too short to give its orbit, and is left out")
        return cls(name, surveys, epoch, track, orbits)

    def rows(self, max_land: float, progress: Progress) -> Iterator[Columns]:
        """The rows of each orbit that has any pulse; the first such orbit is number 0."""
        first, outside = None, 0
        for done, (number, orbit) in enumerate(self.orbits.items(), 1):
            span = orbit.start - _REACH_S, orbit.stop + _REACH_S
            track, (start, stop) = self.track.between(*span), (self.epoch + round(time * SECOND) for time in span)
            if track.time.size and (pulses := pulses_between(self.surveys, start, stop, max_land)):
                pulses["seconds"] = (pulses.pop("time") - self.epoch) / SECOND
                pulses = _placed(pulses, track, orbit, self.orbits.get(number + 1, orbit.later(1)))
                inside = (pulses["cell"] >= 0) & (pulses["cell"] < CELLS)
                outside += int(np.count_nonzero(~inside))
                if inside.any():
                    first = number if first is None else first
                    pulses = pulses if inside.all() else {name: values[inside] for name, values in pulses.items()}
                    yield self._averaged(pulses, track, orbit, number - first)
            progress("averaging", done, len(self.orbits))
        if outside:
            warn(self.name, f"{outside:,} pulses lie more than {CELLS // 2} cells from the track, and are left out")

    def _averaged(self, pulses: Columns, track: GroundTrack, orbit: Revolution, number: int) -> Columns:
        """The rows that the spacecraft flew over or saw."""
        flown = swath.row_of(swath.spacecraft_argument(orbit, track, track.time[[0, -1]]))
        ends = np.clip([*flown, pulses["row"].min(), pulses["row"].max()], 0, ROWS - 1)
        rows = np.arange(ends.min(), ends.max() + 1)
        index = ((pulses["row"] - rows[0]) * CELLS + pulses["cell"]) * len(VIEWS) + pulses["view"]
        means = view_means(pulses, index, (len(rows), CELLS, len(VIEWS)))
        seconds = means.pop("seconds")
        stamps = to_utc(self.epoch + np.rint(np.nan_to_num(seconds) * SECOND).astype(np.int64))
        middle = SOUTHERNMOST + (rows + 0.5) * TURN / ROWS
        passing = swath.passing_time(orbit, track, middle)
        return means | {
            "row_time": to_utc(self.epoch + np.rint(passing * SECOND).astype(np.int64)),
            "row": number * ROWS + rows,
            "heading": np.degrees(orbit.heading(middle)),
            "time": np.where(np.isnan(seconds), np.datetime64("NaT", "ns"), stamps),
        }


def _placed(pulses: Columns, track: GroundTrack, orbit: Revolution, following: Revolution) -> Columns:
    """The pulses that fall in this orbit, with their row, cell and view. The later orbit decides each seam."""
    latitude, longitude = (np.radians(pulses[name], dtype=float) for name in ("latitude", "longitude"))
    angles = swath.geocentric(latitude), longitude
    spacecraft = swath.spacecraft_argument(orbit, track, pulses["seconds"])
    along, across = swath.along_and_across(orbit, *angles, spacecraft)
    own, late = along >= SOUTHERNMOST, along > SOUTHERNMOST + TURN - _SEAM
    ahead, _ = swath.along_and_across(following, angles[0][late], angles[1][late], spacecraft[late] - TURN)
    own[late] = ahead < SOUTHERNMOST
    pulses = pulses | {
        "row": np.minimum(swath.row_of(along), ROWS - 1),
        "cell": swath.cell_of(across),
        "view": 2 * (along < spacecraft) + pulses["outer"],
    }
    return {name: values[own] for name, values in pulses.items()}


def view_means(pulses: Columns, index: np.ndarray, shape: tuple[int, int, int]) -> Columns:
    """The variables of each view and cell. `index` is each pulse's place in the flattened (row, cell, view)."""

    def total(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(index, values, np.prod(shape)).reshape(shape)

    count = total(None)
    divisor, in_cell = (np.where(counts > 0, counts, np.nan) for counts in (count, count.sum(axis=-1)))
    sigma0 = total(pulses["sigma0"]) / divisor
    square, linear, constant = (total(pulses[name]) / divisor**2 for name in ("square", "linear", "constant"))
    deviation = np.sqrt(np.maximum((square * sigma0 + linear) * sigma0 + constant, 0))
    azimuth, latitude, longitude = (np.radians(pulses[name]) for name in ("azimuth_angle", "latitude", "longitude"))
    east, north, axial = total(np.sin(azimuth)) / divisor, total(np.cos(azimuth)) / divisor, np.cos(latitude)
    normal = np.stack([total(axial * np.cos(longitude)), total(axial * np.sin(longitude)), total(np.sin(latitude))])
    return {
        "seconds": total(pulses["seconds"]).sum(axis=-1) / in_cell,
        **_coordinates("", normal.sum(axis=-1) / in_cell),
        **_coordinates("view_", normal / divisor),
        "sigma0": sigma0,
        "kp": deviation / np.maximum(np.abs(sigma0), 1e-20),
        "kp_alpha": 1 + square,
        "kp_beta": linear,
        "kp_gamma": constant,
        "incidence_angle": total(pulses["incidence_angle"]) / divisor,
        "azimuth_angle": np.degrees(np.arctan2(east, north)) % 360,
        "land_fraction": total(pulses["land_fraction"]) / divisor,
        "pulse_count": count,
    }


def _coordinates(prefix: str, normal: np.ndarray) -> Columns:
    x, y, z = normal
    return {
        f"{prefix}latitude": np.degrees(np.arctan2(z, np.hypot(x, y))),
        f"{prefix}longitude": np.degrees(np.arctan2(y, x)),
    }
