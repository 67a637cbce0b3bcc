"""What a file is: a granule's span, gaps, flags and instrument health, or an unknown file's variables."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from hy2jax.errors import InputError
from hy2jax.flags import Flag
from hy2jax.granule.scan import timing
from hy2jax.importer.starter import starter_mapping
from hy2jax.importer.survey import survey
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.containers.opening import open_containers
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.level1a import MODES, PULSE_TYPES, is_level1a, read_level1a
from hy2jax.io.outputs import products
from hy2jax.io.outputs.level1b import Columns, is_level1b, measurement_name, read_columns
from hy2jax.io.timescales import iso, to_utc
from hy2jax.level1b.inputs import Options
from hy2jax.level1b.processor import process

HEALTH = {
    "calibration_power": "calibration power (dB)",
    "noise_power": "noise power (dB)",
    "agc_gain": "AGC gain (dB)",
    "spin_rate": "spin rate (deg/s)",
}
_ROW_S = 4.0  # between rows that lie 25 km apart
_COLUMNS = ("time", "beam", "mode", "pulse_type", "antenna_azimuth", "calibration_power", "noise_power", "measurement")


def info(
    file: netcdf.Source,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Say what a file is and what it holds.

    Args:
        file: A Level 1A or 1B granule, wind cells, an image, or any other netCDF, HDF or BUFR file. It may be
            compressed.
        instrument: For Level 1A, as in `process`.
        corrections: For Level 1A, as in `process`.
        **options: For Level 1A, as in `process`.

    Returns:
        A granule's span, gaps, flags and instrument health; or the size and coverage of wind cells or an image. For any
        other file, `kind` is "unknown", and there are its `attributes`, its `variables` and a starter `mapping`.
    """
    if (product := products.summary(file)) is not None:
        return product
    if not isinstance(file, xr.Dataset):
        with open_containers(file) as containers:
            listed = containers[0].variables.items()
            names = xr.Dataset({name: ((), 0) for name, entry in listed if len(entry.shape) == 1 and "/" not in name})
            names.attrs = dict(containers[0].attrs)
            if not is_level1a(names) and not is_level1b(names):
                variables = {name: about for item in containers for name, about in survey(item).items()}
                found = {"attributes": containers[0].attrs, "variables": variables}
                return {"kind": "unknown", **found, "mapping": starter_mapping(variables, containers[0].attrs)}
    columns, about = granule_columns(file, instrument, corrections, **options)
    time = columns["time"][columns["timed"]]
    summary = about | {"pulses": len(columns["time"])}
    if time.size:
        summary |= {"start": iso(time.min()), "stop": iso(time.max()), "gaps": _gaps(time)}
    for key, name, words in (("modes", "mode", MODES), ("pulse types", "pulse_type", PULSE_TYPES)):
        if name in columns:
            summary[key] = {
                word: count for code, word in enumerate(words) if (count := int((columns[name] == code).sum()))
            }
    if "quality_flag" in columns:
        flags = np.nan_to_num(columns["quality_flag"]).astype(int)
        summary["flags"] = {
            str(flag.name).lower(): count for flag in Flag if (count := int(np.count_nonzero(flags & flag)))
        }
    series = health_series(columns).items()
    summary["health"] = {
        name: dict(zip(("min", "median", "max"), np.nanquantile(values, [0, 0.5, 1]).tolist(), strict=True))
        for name, values in series
    }
    return summary


def granule_columns(
    file: netcdf.Source, instrument: InstrumentLike | None, corrections: CorrectionsLike, **options: Unpack[Options]
) -> tuple[Columns, dict[str, Any]]:
    """A granule's columns, and what it is. Level 1A is processed; if that fails, the result says why and has less."""
    with netcdf.opened(file) as dataset:
        about = {"kind": "Level 1B", "platform": str(netcdf.attribute(dataset.attrs, "platform") or "unknown")}
        if is_level1b(dataset) or not is_level1a(dataset):
            columns = read_columns(dataset, *_COLUMNS)
        else:
            data = read_level1a(dataset)
            about["kind"] = (
                f"Level 1A, {'telemetry' if data.read_power else 'located' if data.is_located else 'measured'}"
            )
            columns = {name: getattr(data, name) for name in ("beam", "mode", "pulse_type", "antenna_azimuth")}
            columns |= {"time": to_utc(data.time)} | ({} if data.agc_gain is None else {"agc_gain": data.agc_gain})
            try:
                columns |= read_columns(process(dataset, instrument, corrections, **options), *_COLUMNS)
            except InputError as error:
                about["cannot be processed"] = str(error)
        about["quantity"] = measurement_name(dataset)
    columns.setdefault("time", np.full(len(columns.get("latitude", ())), np.datetime64("NaT", "ns")))
    flags = np.nan_to_num(columns.get("quality_flag", 0)).astype(int)
    return columns | {"timed": ~np.isnat(columns["time"]) & (flags & (Flag.BAD_TIME | Flag.NO_EPHEMERIS) == 0)}, about


def health_series(columns: Columns) -> Columns:
    """Those of `HEALTH` that the granule has, by title, at its `timed` pulses."""
    timed = columns["timed"]
    series = {name: columns[name][timed].astype(float) for name in HEALTH if name in columns}
    for name in {"calibration_power", "noise_power"} & set(series):
        series[name] = 10 * np.log10(np.where(series[name] > 0, series[name], np.nan))
    if "antenna_azimuth" in columns and timed.any() and _is_in_order(columns["time"][timed]):
        time, azimuth = columns["time"][timed], columns["antenna_azimuth"][timed].astype(float)
        sound = np.flatnonzero(np.abs(azimuth) <= 720)
        if found := timing.spin_rates((time[sound] - time[0]) / np.timedelta64(1, "s"), azimuth[sound]):
            series["spin_rate"] = np.full(len(time), np.nan)
            series["spin_rate"][sound] = np.degrees(found[0])
    return {HEALTH[name]: values for name, values in series.items() if np.isfinite(values).any()}


def _is_in_order(time: np.ndarray) -> bool:
    """Whether nearly every pulse follows the one before it, so that their azimuths tell the spin rate."""
    return int(np.count_nonzero(time[1:] < time[:-1])) <= 0.02 * len(time)


def _gaps(time: np.ndarray) -> list[dict[str, Any]]:
    """Breaks that are no part of the scan's own rhythm; nor, where pulses are not in order, of a grid's rows."""
    least, time = 1e-9 if _is_in_order(time) else _ROW_S, np.sort(time)
    steps = np.diff(time) / np.timedelta64(1, "s")
    if not steps.size:
        return []
    usual = max(float(np.median(steps)), min(float(np.quantile(steps, 0.995)), 5.0) * (len(steps) > 400), least)
    return [
        {"after": iso(time[at]), "seconds": round(float(steps[at]), 3)} for at in np.flatnonzero(steps > 1.6 * usual)
    ]
