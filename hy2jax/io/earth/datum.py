"""What a grid's heights are measured from, which way and in what unit, as its labels say."""

import re

import xarray as xr

from hy2jax.errors import InputError, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.earth.axes import crs_of

DATUMS = ("ellipsoid", "geoid")
_FORMAL_KEYS = ("standard_name", "vertical_datum", "datum", "vert_crs_name")
_FILE_KEYS = ("vertical_datum", "vert_crs_name", "geoid_name", "geospatial_bounds_vertical_crs")
_STATED = re.compile(
    r"(?P<ellipsoid>(above|over|relative to)( the| wgs ?84| grs ?80| reference)* ellipsoid|ellipsoid(al)? height)"
    r"|(above|over|relative to)( the| mean| egm ?\d*)* (sea ?level|geoid)"
)
_GEOID_ADDED = re.compile(r"(plus|\+|including)( the| egm ?\d*)* geoid|geoid (heights?|undulations?) (plus|\+|added)")
_SEA_LEVEL = re.compile(r"sea ?level|geoid|\ba?msl\b|\basl\b|orthometric|\begm|navd|surface altitude|:(5773|3855|5714)")


def datum_of(dataset: xr.Dataset, variable: xr.DataArray, given: str | None) -> str:
    """One of `DATUMS`: as `given`, or else from the first label that tells. Those that disagree are named."""
    source, labels = netcdf.source_name(dataset), _labels(dataset, variable)
    told = {key: datum for key, text in labels.items() if (datum := _datum_in(text))}
    chosen = {"--surface-datum": given} if given else dict(list(told.items())[:1])
    if not chosen and netcdf.plain(variable.name) in ("height", "ellipsoidalheight"):
        return "ellipsoid"
    if not chosen:
        raise InputError(
            source,
            f"does not say what '{variable.name}' is measured from; give --surface-datum ellipsoid or geoid, or "
            "the standard_name 'height_above_reference_ellipsoid' or 'height_above_mean_sea_level'",
        )
    ((first, datum),) = chosen.items()
    for key, other in told.items():
        # Prose that merely mentions the geoid contradicts nothing.
        is_plain = key in (*_FORMAL_KEYS, "CRS") or (key == "long_name" and _STATED.search(labels[key]))
        if other != datum and is_plain:
            cause = f"'{variable.name}' is above the {datum} by {first}, but above the {other} by its {key}"
            warn(source, f"{cause}; {first} is followed")
    return datum


def upward_factor(dataset: xr.Dataset, variable: xr.DataArray) -> float:
    """What turns the variable, once its own `units` are applied, into metres upward: -1 for a depth."""
    source, crs = netcdf.source_name(dataset), crs_of(dataset)
    axis = next((own for own in (crs.axis_info if crs else ()) if own.direction in ("up", "down")), None)
    positive, standard = (
        str(netcdf.attribute(variable.attrs, key) or "").lower() for key in ("positive", "standard_name")
    )
    if positive not in ("", "up", "down"):
        raise InputError(source, f"'{variable.name}' has positive = '{positive}'; it must be 'up' or 'down'")
    by_name = "down" if "depth" in standard else "up" if re.search("height|altitude", standard) else ""
    said = {"positive": positive, "standard_name": by_name, "CRS": axis.direction if axis else ""}
    said = {key: way for key, way in said.items() if way}
    if len(set(said.values())) > 1:
        ways = ", but ".join(f"{way} by its {key}" for key, way in said.items())
        raise InputError(source, f"'{variable.name}' runs {ways}; correct one")
    if not said and "depth" in f"{variable.name} {netcdf.attribute(variable.attrs, 'long_name')}".lower():
        raise InputError(
            source, f"'{variable.name}' may be a depth below the surface; give it positive = 'down' or 'up'"
        )
    unit = axis.unit_conversion_factor if axis and not netcdf.attribute(variable.attrs, "units", "unit") else 1.0
    return -unit if "down" in said.values() else unit


def _labels(dataset: xr.Dataset, variable: xr.DataArray) -> dict[str, str]:
    """Each text that may tell the datum, by where it stands, the most telling first."""
    texts = {key: netcdf.attribute(variable.attrs, key) for key in _FORMAL_KEYS}
    if (crs := crs_of(dataset)) and len(crs.axis_info) == 3:  # a vertical system of its own is one of gravity
        texts["CRS"] = "above the geoid" if crs.is_compound else "above the ellipsoid"
    texts |= {key: netcdf.attribute(variable.attrs, key) for key in ("long_name", "description", "comment")}
    holders = {"the file": dataset.attrs} | {f"'{name}'": own.attrs for name, own in dataset.variables.items()}
    texts |= {f"{key} of {name}": netcdf.attribute(own, key) for name, own in holders.items() for key in _FILE_KEYS}
    for key in ("title", "summary", "comment", "description"):
        texts[f"{key} of the file"] = netcdf.attribute(dataset.attrs, key)
    return {key: re.sub(r"[\s_\-]+", " ", str(text).lower()) for key, text in texts.items() if text is not None}


def _datum_in(text: str) -> str | None:
    if stated := _STATED.search(text):
        return "ellipsoid" if stated["ellipsoid"] else "geoid"
    if _GEOID_ADDED.search(text):
        return "ellipsoid"
    if _SEA_LEVEL.search(text) or text == "altitude":
        return "geoid"
    return "ellipsoid" if "ellipsoid" in text else None
