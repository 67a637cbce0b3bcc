"""From a budget's sums to its dataset: means, percentiles and Sobol indices, each with its sampling error."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from hy2jax.analysis.budget.sums import AZIMUTH_BINS, EDGES, LATITUDE_BINS, Sums

Statistics = dict[str, np.ndarray]
PERCENTILES = np.array([0.5, 1, 2.5, *range(5, 100, 5), 97.5, 99, 99.5])
_FEWEST_IN_BIN = 100  # draws, which settle an rms to about a tenth
_DB = "0.1 lg(re 1)"
_MEANINGS = {
    "sigma0_bias_db": ("mean of the reported sigma0 over the true one, in dB", _DB),
    "sigma0_rms_db": ("rms of the error of sigma0 about zero", _DB),
    "sigma0_p95_db": ("95th percentile of the magnitude of the error of sigma0", _DB),
    "sigma0_linear_rms_db": ("rms error of sigma0 by the linear budget", _DB),
    "sigma0_linear_p95_db": ("95th percentile of the magnitude of the error of sigma0 by the linear budget", _DB),
    "position_rms_m": ("rms distance between the reported cell and the true one", "m"),
    "snr_db": ("mean signal-to-noise ratio in dB, with no error", _DB),
    "kp": ("rms of Kp, with no error", "1"),
    "wind_bias_m_per_s": ("mean error of the wind speed that one pulse's sigma0 gives", "m s-1"),
    "wind_rms_m_per_s": ("rms of the error of wind speed about zero", "m s-1"),
    "wind_p95_m_per_s": ("95th percentile of the magnitude of the error of wind speed", "m s-1"),
    "flagged_fraction": ("share of the pulses whose echo misses the slices with no error, which are left out", "1"),
    "missed_fraction": ("share of the draws whose echo leaves the summed slices, or whose sigma0 is not positive", "1"),
    "sigma0_sobol_first": ("share of the variance of sigma0 that knowing this parameter would remove", "1"),
    "sigma0_sobol_total": ("share of the variance of sigma0 that knowing all other parameters would leave", "1"),
    "position_sobol_first": ("share of the variance of position that knowing this parameter would remove", "1"),
    "position_sobol_total": ("share of the variance of position that knowing all other parameters would leave", "1"),
}


def dataset_of(sums: Sums, labels: tuple[str, ...], beams: tuple[str, ...], has_wind: bool) -> xr.Dataset:
    """Return a budget's variables from its (group, beam, ...) sums."""
    total, statistics = jax.tree.map(lambda values: values.sum(axis=0), sums), partial(_statistics, len(labels))
    found, errors = statistics(total), sampling_error(statistics, sums)
    dataset = xr.Dataset(coords={"beam": list(beams), "parameter": list(labels), "percentile": PERCENTILES})
    for name, (meaning, unit) in _MEANINGS.items():
        if has_wind or not name.startswith("wind"):
            dims = ("parameter", "beam")[-found[name].ndim :]
            dataset[name] = (dims, found[name], {"long_name": meaning, "units": unit})
            about = {"long_name": f"standard error of {name} from the finite number of draws", "units": unit}
            dataset[f"{name}_sampling_error"] = (dims, errors[name], about)
    for name, key, whose in (("sigma0", "sigma0", "the"), ("sigma0_linear", "linear", "the linear budget's")):
        values = _percentiles(total[f"{key}_histogram"], np.concatenate([-EDGES[:0:-1], EDGES]), PERCENTILES)
        about = {"long_name": f"percentiles of {whose} signed error of sigma0", "units": _DB}
        dataset[f"{name}_percentile_db"] = (("percentile", "beam"), values.T, about)
    axes = {"antenna_azimuth": ("azimuth", 0, 360, AZIMUTH_BINS), "latitude": ("latitude", -90, 90, LATITUDE_BINS)}
    for dim, (axis, low, high, bins) in axes.items():
        dataset.coords[dim] = (dim, low + (np.arange(bins) + 0.5) * (high - low) / bins, {"units": "degree"})
        for name, values in _moments(total[axis]).items():
            values = np.where(total[axis]["hits"] >= _FEWEST_IN_BIN, values, np.nan)
            meaning, unit = _MEANINGS[name]
            dataset[f"{name}_by_{axis}"] = (
                (dim, "beam"),
                values.T,
                {"long_name": f"{meaning}, in bins", "units": unit},
            )
    return dataset


def described(budget: xr.Dataset) -> str:
    """Return one sentence, with no full stop, that says what a budget is of."""
    about = budget.attrs
    if "altitude_km" in about:
        place = f"on a circular orbit at {about['altitude_km']:,.0f} km and {about['inclination_deg']:.1f} degrees"
    else:
        place = f"on the geometry of {Path(about['hy2jax_input']).name}"
    scene = f", over {about['scene']}" if "scene" in about else ""
    return f"{about['title']} {place}{scene}: {about['draws']:,} draws of {about['tolerances']} errors for each beam"


def leading_indices(budget: xr.Dataset, kinds: list[str]) -> np.ndarray:
    """Return the places of a budget's parameters, by their greatest Sobol index of each of `kinds` in turn."""
    greatest = [
        np.nan_to_num([budget[f"{kind}_sobol_{order}"].values for order in ("first", "total")]).max(axis=(0, 2))
        for kind in kinds
    ]
    return np.lexsort(-np.round(greatest[::-1], 2))


def sampling_error(statistics: Callable[[Sums], Statistics], sums: Sums) -> Statistics:
    """Return the standard error of each statistic, by the jackknife over the groups of replicates."""
    rest = jax.tree.map(lambda values: values.sum(axis=0) - values, sums)
    count = len(jax.tree.leaves(rest)[0])
    found = [statistics(jax.tree.map(lambda values, group=group: values[group], rest)) for group in range(count)]
    return {name: np.std([own[name] for own in found], axis=0) * np.sqrt(count - 1) for name in found[0]}


def percentile_of_size(histogram: np.ndarray, percent: float) -> np.ndarray:
    """Return each beam's percentile of the errors' magnitude, from their (beam, bin) signed histogram."""
    negative, positive = np.split(histogram, 2, axis=-1)
    return _percentiles(positive + negative[:, ::-1], EDGES, percent)


def ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return `total / count`, with NaN where there is nothing to count."""
    return total / np.where(count > 0, count, np.nan)


def _percentiles(histogram: np.ndarray, edges: np.ndarray, percent: Any) -> np.ndarray:
    """For each beam. What lies within the smallest bin counts as zero."""
    below = np.pad(histogram.cumsum(axis=-1), ((0, 0), (1, 0)))
    found = np.array([np.interp(percent / 100 * own[-1], own, edges) + (0 if own[-1] else np.nan) for own in below])
    return np.where(abs(found) <= EDGES[1], 0, found)


def _moments(sums: Sums) -> Statistics:
    return {
        "sigma0_bias_db": ratio(sums["sigma0"], sums["measured"]),
        "sigma0_rms_db": np.sqrt(ratio(sums["sigma0_squared"], sums["measured"])),
        "sigma0_linear_rms_db": np.sqrt(ratio(sums["linear_squared"], sums["measured"])),
        "position_rms_m": np.sqrt(ratio(sums["position_squared"], sums["hits"])),
    }


def _statistics(parameters: int, sums: Sums) -> Statistics:
    """Every statistic that has a sampling error, from sums over all groups."""
    measured, none = sums["measured"], np.full(len(sums["measured"]), np.nan)
    found = _moments(sums) | {
        "sigma0_p95_db": percentile_of_size(sums["sigma0_histogram"], 95),
        "sigma0_linear_p95_db": percentile_of_size(sums["linear_histogram"], 95),
        "snr_db": ratio(sums.get("snr_db", none), measured),
        "kp": np.sqrt(ratio(sums.get("kp_squared", none), measured)),
        "wind_bias_m_per_s": ratio(sums["wind"], measured),
        "wind_rms_m_per_s": np.sqrt(ratio(sums["wind_squared"], measured)),
        "wind_p95_m_per_s": percentile_of_size(sums["wind_histogram"], 95),
        "flagged_fraction": 1 - ratio(measured, sums["located"]) if "snr_db" in sums else none,
        "missed_fraction": ratio(sums["missed"], measured),
    }
    for index, (name, count) in enumerate((("sigma0", measured), ("position", sums["hits"]))):
        variance = sums["variance"][:, index]
        inverse = np.where(count > 0, 1 / np.where(variance > 0, variance, np.inf), np.nan)  # no variance, no shares
        found[f"{name}_sobol_first"] = (variance - sums["from_b"][:, index, :parameters].T) * inverse
        found[f"{name}_sobol_total"] = sums["from_a"][:, index, -parameters:].T * inverse
    return found
