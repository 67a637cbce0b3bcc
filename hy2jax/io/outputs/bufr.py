"""Wind cells in WMO BUFR, through ecCodes: one message for each row, in the SeaWinds sequence 3 12 028."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hy2jax.errors import InputError, require_extra, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.containers.bufr_files import CLOCK, NO_CODE
from hy2jax.io.arrays.containers.opening import Container, first_sequence, open_bufr
from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.outputs.cells import CELL_WIDTH, CELLS, FIELDS, ROWS, VIEWS, CellRows, cells_dataset
from hy2jax.io.paths import local

SEQUENCE = "3 12 028"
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
_COUNTS = [f"numberOf{beam}BeamSigma0{side}OfSatellite" for side in ("Forward", "Aft") for beam in ("Inner", "Outer")]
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


def is_cells_bufr(source: netcdf.Source) -> bool:
    """Whether this is a BUFR file that starts with the sequence of wind cells, or with no message that is whole."""
    is_file = isinstance(source, str | os.PathLike) and local(source).is_file()
    return is_file and first_sequence(netcdf.source_name(source)) in (SEQUENCE, "")


def require_codes(path: PathLike) -> None:
    require_extra(path, "BUFR", "eccodes", "bufr")


def write_bufr(
    output: PathLike, pieces: Iterable[CellRows], polarizations: Sequence[str], attrs: Mapping[str, Any]
) -> None:
    """Write each row that holds a pulse, atomically. All its cells have its `row_time`."""
    import eccodes

    from hy2jax.io.arrays.containers.bufr import released

    known = {netcdf.plain(name): number for name, number in SATELLITES.items()}
    satellite = known.get(netcdf.plain(attrs["platform"]), np.nan)
    with atomic_path(output) as partial, partial.open("wb") as file, released(_new_message()) as message:
        latest = np.datetime64("NaT", "ns")
        for piece in pieces:
            # Each orbit is fitted alone, so its first rows could start a moment before the last one's end.
            piece = piece | {"row_time": np.fmax(piece["row_time"], latest)}
            latest = piece["row_time"][-1]
            elements = _elements(piece, polarizations) | {"#1#satelliteIdentifier": satellite}
            shape = piece["time"].shape
            stored = {key: _storable(output, message, key, np.broadcast_to(v, shape)) for key, v in elements.items()}
            for row in np.flatnonzero(piece["pulse_count"].any(axis=(1, 2))):
                for unit in CLOCK:
                    eccodes.codes_set(message, f"typical{unit.title()}", int(stored[f"#1#{unit}"][row, 0]))
                for key, values in stored.items():
                    eccodes.codes_set_double_array(message, key, values[row])
                eccodes.codes_set(message, "pack", 1)
                file.write(eccodes.codes_get_message(message))


def read_bufr(path: PathLike) -> xr.Dataset:
    """The cells that `write_bufr` wrote, to BUFR's precision. `row` starts again with each orbit."""
    file = open_bufr([path], whole=True)
    if not holds_rows(file):
        raise InputError(path, f"is BUFR, but not rows of {CELLS} wind cells in the sequence {SEQUENCE}")
    return cells_in(file)


def holds_rows(file: Container) -> bool:
    """Whether an open BUFR file is whole rows of wind cells and nothing else."""
    if file.attrs["sequence"] != SEQUENCE or len(cell := file.read("crossTrackCellNumber")) % CELLS:
        return False
    return bool((cell.reshape(-1, CELLS) == np.arange(CELLS) + 1).all())


def cells_in(file: Container) -> xr.Dataset:
    """The wind cells of an open BUFR file that `holds_rows`."""

    def values(element: str, occurrences: int | slice = 0) -> np.ndarray:
        stored = file.read(element)
        found = stored.reshape(len(stored) // CELLS, CELLS, -1)[..., occurrences]
        return np.where(found == NO_CODE, np.nan, found)

    wanted = (*(name for name in _IN_VIEW if name in FIELDS), "polarization", "decibels", "gamma_db", "quality")
    rows = {name: values(_IN_VIEW[name][0], slice(-len(VIEWS), None)) for name in wanted}
    count = np.nan_to_num(np.stack([values(element) for element in _COUNTS], -1))
    if not count.any():
        raise InputError(file.source, "holds no wind cells")
    negative = np.nan_to_num(rows["quality"]).astype(int) & _NEGATIVE
    sigma0, gamma = np.where(negative, -1, 1) * 10 ** (rows["decibels"] / 10), 10 ** (rows["gamma_db"] / 10)
    variance = ((rows["kp_alpha"] - 1) * sigma0 + rows["kp_beta"]) * sigma0 + gamma
    rows |= {
        "row": values("alongTrackRowNumber")[:, 0] - 1,
        "heading": values("directionOfMotionOfMovingObservingPlatform")[:, 0],
        "time": np.where(count.any(axis=-1), values("time"), np.nan).astype("M8[s]"),
        "latitude": values("latitude"),
        "longitude": values("longitude"),
        "sigma0": sigma0,
        "kp": np.sqrt(np.maximum(variance, 0)) / np.abs(sigma0),
        "kp_gamma": gamma,
        "land_fraction": np.full(count.shape, np.nan),
        "pulse_count": count,
    }
    satellite = values("satelliteIdentifier")[0, 0]
    platform = next((name for name, number in SATELLITES.items() if number == satellite), "unknown")
    names = {code: name for name, code in _POLARIZATIONS.items()}
    codes = np.fmax.reduce(rows["polarization"].reshape(-1, len(VIEWS)))
    dataset = cells_dataset([rows], [names.get(code, "unknown") for code in codes], {"platform": platform})
    dataset.encoding["source"] = file.source
    return dataset


def _new_message() -> Any:
    import eccodes

    message = eccodes.codes_bufr_new_from_samples("BUFR4")
    for key, value in _HEADER.items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_array(message, "unexpandedDescriptors", [int(SEQUENCE.replace(" ", ""))])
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
        **{f"#1#{unit}": values for unit, values in zip(CLOCK, _clock(rows["row_time"][:, None]), strict=True)},
        "#1#latitude": rows["latitude"],
        "#1#longitude": rows["longitude"],
        "#1#alongTrackRowNumber": rows["row"][:, None] % ROWS + 1,
        "#1#crossTrackCellNumber": np.arange(CELLS) + 1,
        "#1#seawindsWindVectorCellQuality": quality,
        "#1#numberOfVectorAmbiguities": 0,
        "#1#totalNumberOfSigma0Measurements": np.minimum(count.sum(axis=-1), _MOST_IN_CELL),
        **{f"#1#{key}": np.minimum(count[..., view], _MOST_IN_VIEW) for view, key in enumerate(_COUNTS)},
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
