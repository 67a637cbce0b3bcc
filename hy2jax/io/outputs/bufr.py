"""Wind cells in WMO BUFR, through ecCodes: one message for each row, in the SeaWinds sequence 3 12 028."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from hy2jax.errors import InputError, require_extra, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.outputs.cells import CELL_WIDTH, CELLS, FIELDS, ROWS, VIEWS, CellRows, cells_dataset
from hy2jax.io.paths import local

SEQUENCE = 312028
SATELLITES = {"HY-2A": 502, "HY-2B": 503, "HY-2C": 504, "HY-2D": 505}
_HEADER = {
    "masterTablesVersionNumber": 33,
    "localTablesVersionNumber": 0,
    "bufrHeaderCentre": 65535,  # missing
    "bufrHeaderSubCentre": 0,
    "dataCategory": 12,  # surface data from a satellite
    "internationalDataSubCategory": 255,
    "dataSubCategory": 255,
    "numberOfSubsets": CELLS,
    "observedData": 1,
    "compressedData": 1,
}
_POLARIZATIONS = {"HH": 0, "VV": 1}
_CLOCK = ("year", "month", "day", "hour", "minute", "second")
_COUNTS = [
    f"#1#numberOf{beam}BeamSigma0{side}OfSatellite" for side in ("Forward", "Aft") for beam in ("Inner", "Outer")
]
# A view's elements: each one's name, and how often that name stands in the sequence before the first view.
_IN_VIEW = {
    "view_latitude": ("latitude", 1),
    "view_longitude": ("longitude", 1),
    "attenuation": ("attenuationCorrectionOnSigma0", 0),
    "azimuth_angle": ("radarLookAngle", 0),
    "incidence_angle": ("radarIncidenceAngle", 0),
    "polarization": ("antennaPolarization", 2),
    "decibels": ("seawindsNormalizedRadarCrossSection", 0),
    "kp_alpha": ("kpVarianceCoefficientAlpha", 0),
    "kp_beta": ("kpVarianceCoefficientBeta", 0),
    "gamma_db": ("kpVarianceCoefficientGamma", 0),
    "quality": ("seawindsSigma0Quality", 0),
    "mode": ("seawindsSigma0Mode", 0),
    "surface": ("seawindsLandOrIceSurfaceType", 0),
}
_ALPHA_STEP, _BETA_STEP, _MOST_BETA, _LEAST_GAMMA = 1e-3, 1e-8, 65_534e-8, 1e-14
_MOST_IN_VIEW, _MOST_IN_CELL = 62, 30


def _bit(number: int) -> int:
    """These flag tables have 17 bits, which WMO numbers from the most significant."""
    return 1 << (17 - number)


_UNUSABLE, _NEGATIVE = _bit(1), _bit(3)  # in table 0 21 115
_OUTER, _AFT = _bit(3), _bit(4)  # 0 21 116
_LAND, _NO_ICE_MAP = _bit(1), _bit(11)  # 0 08 018
_TOO_FEW_VIEWS, _SOME_LAND, _NO_RETRIEVAL = _bit(1), _bit(8), _bit(10)  # 0 21 109


def is_bufr(source: netcdf.Source) -> bool:
    """Whether this is a file that starts as a BUFR message does."""
    if not isinstance(source, str | os.PathLike) or not local(source).is_file():
        return False
    with local(source).open("rb") as file:
        return file.read(4) == b"BUFR"


def require_codes(path: PathLike) -> None:
    require_extra(path, "BUFR", "eccodes", "bufr")


def write_bufr(
    output: PathLike, pieces: Iterable[CellRows], polarizations: Sequence[str], attrs: Mapping[str, Any]
) -> None:
    """Write each row that holds a pulse, atomically. All its cells have its `row_time`."""
    import eccodes

    known = {netcdf.plain(name): number for name, number in SATELLITES.items()}
    satellite = known.get(netcdf.plain(attrs["platform"]), np.nan)
    with atomic_path(output) as partial, partial.open("wb") as file, _released(_new_message()) as message:
        latest = np.datetime64("NaT", "ns")
        for piece in pieces:
            # Each orbit is fitted alone, so its first rows could start a moment before the last one's end.
            piece = piece | {"row_time": np.fmax(piece["row_time"], latest)}
            latest = piece["row_time"][-1]
            elements = _elements(piece, polarizations) | {"#1#satelliteIdentifier": satellite}
            shape = piece["time"].shape
            stored = {key: _storable(output, message, key, np.broadcast_to(v, shape)) for key, v in elements.items()}
            for row in np.flatnonzero(piece["pulse_count"].any(axis=(1, 2))):
                for unit in _CLOCK:
                    eccodes.codes_set(message, f"typical{unit.title()}", int(stored[f"#1#{unit}"][row, 0]))
                for key, values in stored.items():
                    eccodes.codes_set_double_array(message, key, values[row])
                eccodes.codes_set(message, "pack", 1)
                file.write(eccodes.codes_get_message(message))


def read_bufr(path: PathLike) -> xr.Dataset:
    """The cells that `write_bufr` wrote, to BUFR's precision. `row` starts again with each orbit."""
    require_codes(path)
    import eccodes

    rows = []
    try:
        with local(path).open("rb") as file:
            while (handle := eccodes.codes_bufr_new_from_file(file)) is not None:
                with _released(handle) as message:
                    rows.append(_decoded(path, message))
    except eccodes.CodesInternalError as error:
        raise InputError(path, f"cannot be read as BUFR; it is truncated or damaged ({error})") from error
    if not any(row["pulse_count"].any() for row in rows):
        raise InputError(path, "holds no wind cells")
    platform = next((name for name, number in SATELLITES.items() if number == rows[0]["satellite"]), "unknown")
    codes = np.fmax.reduce(np.concatenate([row["polarization"][0] for row in rows]))
    names = {code: name for name, code in _POLARIZATIONS.items()}
    dataset = cells_dataset(rows, [names.get(code, "unknown") for code in codes], {"platform": platform})
    dataset.encoding["source"] = str(path)
    return dataset


@contextmanager
def _released(message: Any) -> Iterator[Any]:
    import eccodes

    try:
        yield message
    finally:
        eccodes.codes_release(message)


def _new_message() -> Any:
    import eccodes

    message = eccodes.codes_bufr_new_from_samples("BUFR4")
    for key, value in _HEADER.items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_array(message, "unexpandedDescriptors", [SEQUENCE])
    return message


def _view_key(name: str, view: int) -> str:
    element, before = _IN_VIEW[name]
    return f"#{before + view + 1}#{element}"


def _elements(rows: CellRows, polarizations: Sequence[str]) -> dict[str, Any]:
    """The values of the sequence's elements, by ecCodes' key, as (row, cell); NaN is missing."""
    count, sigma0, land = rows["pulse_count"], rows["sigma0"], rows["land_fraction"] > 0
    seen = count > 0
    decibels = np.round(10 * np.log10(np.maximum(np.abs(sigma0), 1e-30)), 2)
    views = rows | _variance_terms(rows, np.copysign(10 ** (decibels / 10), sigma0))
    views |= {
        "decibels": decibels,
        "attenuation": np.where(seen, 0, np.nan),  # sigma0 is already corrected, so nothing is left to apply
        "polarization": np.where(seen, [_POLARIZATIONS.get(name, np.nan) for name in polarizations], np.nan),
        "quality": np.where(seen, _NEGATIVE * (sigma0 < 0), _UNUSABLE),
        "mode": np.where(seen, [0, _OUTER, _AFT, _OUTER | _AFT], np.nan),
        "surface": np.where(seen, _NO_ICE_MAP + _LAND * land, np.nan),
    }
    quality = _NO_RETRIEVAL + _TOO_FEW_VIEWS * (seen.sum(axis=-1) < 2) + _SOME_LAND * land.any(axis=-1)
    return {
        "#1#directionOfMotionOfMovingObservingPlatform": rows["heading"][:, None],
        "#1#crossTrackResolution": CELL_WIDTH,
        "#1#alongTrackResolution": CELL_WIDTH,
        **{f"#1#{unit}": values for unit, values in zip(_CLOCK, _clock(rows["row_time"][:, None]), strict=True)},
        "#1#latitude": rows["latitude"],
        "#1#longitude": rows["longitude"],
        "#1#alongTrackRowNumber": rows["row"][:, None] % ROWS + 1,
        "#1#crossTrackCellNumber": np.arange(CELLS) + 1,
        "#1#seawindsWindVectorCellQuality": quality,
        "#1#numberOfVectorAmbiguities": 0,
        "#1#totalNumberOfSigma0Measurements": np.minimum(count.sum(axis=-1), _MOST_IN_CELL),
        **{key: np.minimum(count[..., view], _MOST_IN_VIEW) for view, key in enumerate(_COUNTS)},
        **{_view_key(name, view): views[name][..., view] for name in _IN_VIEW for view in range(len(VIEWS))},
    }


def _variance_terms(rows: CellRows, sigma0: np.ndarray) -> CellRows:
    """Alpha, beta and gamma in BUFR's steps, such that they give the cell's Kp at this, the stored, sigma0.

    A step of alpha is more than all of HY-2's fading. What rounding down takes from it goes to beta, and then gamma.
    """
    square, variance = rows["kp_alpha"] - 1, (rows["kp"] * sigma0) ** 2
    kept = np.floor(square / _ALPHA_STEP) * _ALPHA_STEP
    beta = np.clip(rows["kp_beta"] + (square - kept) * np.maximum(sigma0, 0), 0, _MOST_BETA)
    beta = np.floor(beta / _BETA_STEP) * _BETA_STEP
    gamma = np.maximum(variance - (kept * sigma0 + beta) * sigma0, _LEAST_GAMMA)
    terms = {"kp_alpha": 1 + kept, "kp_beta": beta, "gamma_db": 10 * np.log10(gamma)}
    return {name: np.where(np.isnan(variance), np.nan, values) for name, values in terms.items()}


def _clock(time: np.ndarray) -> list[np.ndarray]:
    """Year, month, day, hour, minute and second."""
    time = time + np.timedelta64(500, "ms")
    year, month, day, hour, minute, second = (time.astype(f"M8[{unit}]") for unit in "YMDhms")
    counts = year - np.datetime64("1970"), month - year, day - month, hour - day, minute - hour, second - minute
    firsts = (1970, 1, 1, 0, 0, 0)
    return [n.astype(float) + first for n, first in zip(counts, firsts, strict=True)]


def _storable(output: PathLike, message: Any, key: str, values: np.ndarray) -> np.ndarray:
    """The values in the element's steps, and missing where they are unknown or it cannot hold them."""
    import eccodes

    scale, reference, width = (eccodes.codes_get(message, f"{key}->{name}") for name in ("scale", "reference", "width"))
    steps = np.rint(values.astype(float) * 10.0**scale)
    held = (steps >= reference) & (steps < reference + 2**width - 1)
    if lost := np.count_nonzero(~held & ~np.isnan(steps)):
        warn(output, f"{lost:,} values of '{key}' are outside BUFR's range, and are written as missing")
    return np.where(held, steps / 10.0**scale, eccodes.CODES_MISSING_DOUBLE)


def _decoded(path: PathLike, message: Any) -> CellRows:
    import eccodes

    def values(key: str) -> np.ndarray:
        found = np.broadcast_to(eccodes.codes_get_double_array(message, key), (1, CELLS))
        return np.where(found == eccodes.CODES_MISSING_DOUBLE, np.nan, found)

    layout = [eccodes.codes_get(message, key) for key in ("numberOfSubsets", "compressedData")]
    if eccodes.codes_get_array(message, "unexpandedDescriptors").tolist() != [SEQUENCE] or layout != [CELLS, 1]:
        raise InputError(path, f"is BUFR, but not compressed rows of {CELLS} wind cells in the sequence 3 12 028")
    eccodes.codes_set(message, "skipExtraKeyAttributes", 1)
    eccodes.codes_set(message, "unpack", 1)
    wanted = (*(name for name in _IN_VIEW if name in FIELDS), "polarization", "decibels", "gamma_db", "quality")
    row = {name: np.stack([values(_view_key(name, view)) for view in range(len(VIEWS))], -1) for name in wanted}
    count = np.nan_to_num(np.stack([values(key) for key in _COUNTS], -1))
    negative = np.nan_to_num(row["quality"]).astype(int) & _NEGATIVE
    sigma0, gamma = np.where(negative, -1, 1) * 10 ** (row["decibels"] / 10), 10 ** (row["gamma_db"] / 10)
    variance = ((row["kp_alpha"] - 1) * sigma0 + row["kp_beta"]) * sigma0 + gamma
    year, month, day, hour, minute, second = (np.nan_to_num(values(f"#1#{unit}")).astype(int) for unit in _CLOCK)
    seconds = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second
    time = ((year - 1970) * 12 + month - 1).astype("M8[M]") + seconds.astype("m8[s]")
    return row | {
        "satellite": values("#1#satelliteIdentifier")[0, 0],
        "row": values("#1#alongTrackRowNumber")[:, 0] - 1,
        "heading": values("#1#directionOfMotionOfMovingObservingPlatform")[:, 0],
        "time": np.where(count.any(axis=-1), time, np.datetime64("NaT", "s")),
        "latitude": values("#1#latitude"),
        "longitude": values("#1#longitude"),
        "sigma0": sigma0,
        "kp": np.sqrt(np.maximum(variance, 0)) / np.abs(sigma0),
        "kp_gamma": gamma,
        "land_fraction": np.full(count.shape, np.nan),
        "pulse_count": count,
    }
