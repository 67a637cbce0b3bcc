"""`budget`: its arguments, and what it refuses or warns of."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hy2jax import limits
from hy2jax.analysis.budget.chain import LOWEST_DB, Plan
from hy2jax.analysis.budget.program import run_count
from hy2jax.analysis.budget.sampling import factor_within, sampler_of
from hy2jax.analysis.budget.sea import Sea, sea_of
from hy2jax.analysis.budget.statistics import dataset_of, ratio
from hy2jax.analysis.budget.subject import band_of, deviations_of, of_a_granule, on_an_orbit
from hy2jax.analysis.budget.sums import POINTS, Sums
from hy2jax.errors import InputError, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.config.uncertainty import covariance_text, source_name
from hy2jax.io.earth.gmf import GmfLike
from hy2jax.level1b.inputs import Options, Settings
from hy2jax.model.gmf import INCIDENCES
from hy2jax.model.parameters import Instrument

_SIGMA0_DB = -20.0
_MOST_LOST = 0.01  # of the draws, whose rays may miss the Earth
_FEW = 0.001  # of the pulses or draws, which is not worth a warning


def budget(
    granule: netcdf.Source | None = None,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    uncertainty: Any = None,
    draws: int = 65_536,
    seed: int = 0,
    sigma0_db: float | None = None,
    wind: float | None = None,
    gmf: GmfLike | None = None,
    limit: float | None = None,
    orbit: tuple[float, float] | None = None,
    spin_deg_per_s: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """How wrong sigma0 and position are if the instrument is not as the processor assumes, by Monte Carlo.

    The truth is the instrument, plus the corrections, plus a normal draw from the uncertainty. It has no speckle.

    Args:
        granule: A Level 1A file or dataset, whose geometry is used. Without one, give an `instrument`.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, the granule's own.
        corrections: Those that the processor applies.
        uncertainty: A `Fit`, its file, or a table of tolerances, each one standard deviation. By default, assumed
            errors of the main parameters.
        draws: How many pairs of a pulse and a draw each beam gets. It is rounded up to a multiple of 1,024, and to
            at least 8,192.
        seed: Of the draws.
        sigma0_db: Of a uniform scene; -20 by default.
        wind: A wind speed in m/s. The scene is then a sea, and the result has the error in wind speed too.
        gmf: With `wind`, KNMI's tables of the sea's model function. By default, the simulator's simple one.
        limit: In dB. The result then has the `tolerance_factor` that keeps 95 % of each beam's pulses within it.
        orbit: Without a granule, the altitude in km and the inclination in degrees of a circular orbit. By default,
            those that `simulate` flies.
        spin_deg_per_s: Without a granule, the antenna's rate, counter-clockwise; 95 by default.
        progress: Called now and then with the work done, and the work in all.
        **options: As for `process`. Without a granule, only `model`, `device`, `precision` and `block_size`.

    Returns:
        For each beam, the errors' bias, rms and 95th percentile, the linear budget's, and each parameter's Sobol
        indices, all with their sampling errors; and the errors against antenna azimuth and latitude.
    """
    settings = Settings(**options)
    _check_arguments(draws, seed, sigma0_db, wind, gmf, limit, spin_deg_per_s)
    if granule is None:
        subject = on_an_orbit(instrument, corrections, uncertainty, orbit, spin_deg_per_s, settings)
    elif orbit is not None or spin_deg_per_s is not None:
        raise InputError(
            "spin" if orbit is None else "orbit", "is only for a budget with no granule, which has its own"
        )
    else:
        subject = of_a_granule(granule, instrument, corrections, uncertainty, settings)
    scenario, tolerances = subject.scenario, subject.tolerances
    sensor = scenario.instrument
    if sensor.radar is None and (sigma0_db, wind, limit) != (None,) * 3:
        raise InputError(
            sensor.name, "has no [radar], so its budget is of position alone; give no sigma0, wind or limit"
        )
    sigma0_db = _SIGMA0_DB if sigma0_db is None else sigma0_db
    scenario = scenario._replace(scene=np.array(10 ** (sigma0_db / 10)) if wind is None else sea_of(sensor, wind, gmf))
    plan = Plan(tolerances.chosen, settings.model, band_of(subject))
    sampler = sampler_of(settings.runtime, scenario, subject.sample, tolerances, plan, int(draws), int(seed))
    sums = sampler.sums(progress=progress)
    _check_outcome(sums, subject.source, source_name(uncertainty), sensor)
    dataset = dataset_of(sums, tolerances.labels, sensor.beams.names, isinstance(scenario.scene, Sea))
    dataset["tolerance"] = ("parameter", deviations_of(subject), {"long_name": "one standard deviation"})
    if limit is not None:
        if not sums["measured"].any():
            raise InputError("limit", "cannot be met, for no echo lies in its slices")
        _add_factor(dataset, limit, *factor_within(sampler, limit, tolerances.room))
    drawn = sampler.replicates * POINTS
    dataset.attrs = subject.attrs | {
        "title": f"{sensor.name} error budget",
        "hy2jax_uncertainty": covariance_text(subject.stated),
        "tolerances": "assumed" if uncertainty is None else "correlated" if tolerances.is_correlated else "independent",
        "draws": drawn,
        "seed": int(seed),
        "pulse_evaluations": drawn * sensor.beam_count * run_count(sampler.inputs.directions),
    }
    if sensor.radar is not None:
        dataset.attrs["scene"] = f"a uniform {sigma0_db:g} dB"
    if wind is not None:
        dataset.attrs["scene"] = (
            f"a sea with a wind of {wind:g} m/s, by {'a simple' if gmf is None else 'the given'} model function"
        )
    return dataset


def _check_arguments(draws: Any, seed: Any, sigma0_db: Any, wind: Any, gmf: Any, limit: Any, spin: Any) -> None:
    numbers = {"draws": draws, "sigma0": sigma0_db, "wind": wind, "limit": limit, "spin": spin}
    for name, value in numbers.items():
        if value is not None and (not isinstance(value, Real) or isinstance(value, bool)):
            raise InputError(name, f"must be a number, not {value!r}")
    if draws is None or not 1 <= draws <= limits.DRAWS or draws % 1:
        raise InputError("draws", f"must be a whole number from 1 to the limit of {limits.DRAWS:,}, not {draws}")
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
        raise InputError("seed", f"must be a whole number from 0 to 2**63 - 1, not {seed!r}")
    if sigma0_db is not None and wind is not None:
        raise InputError("wind", "makes the scene a sea, which has a sigma0 of its own; give only one of the two")
    if gmf is not None and wind is None:
        raise InputError("gmf", "is only for a sea; give a wind too")
    if sigma0_db is not None and not -70 <= sigma0_db <= 40:
        raise InputError("sigma0", f"must be from -70 to 40 dB, not {sigma0_db:g}")
    if limit is not None and not 1e-4 <= limit <= 20:
        raise InputError("limit", f"must be from 0.0001 to 20 dB, not {limit:g}")


def _check_outcome(sums: Sums, source: str, uncertainty: object, instrument: Instrument) -> None:
    """Refuse a beam that misses the Earth, and warn of whatever the figures leave out or cannot show."""
    for beam, name in enumerate(instrument.beams.names):
        own = {key: values[:, beam].sum() for key, values in sums.items() if not isinstance(values, dict)}
        if not own["drawn"]:
            warn(source, f"the beam '{name}' has no usable pulse, and so no budget")
            continue
        if not own["located"]:
            raise InputError(
                source, f"the beam '{name}' misses the Earth, or its surface; lower the orbit or look angle"
            )
        if (share := 1 - own["located"] / own["drawn"]) > _FEW:
            warn(source, f"{share:.1%} of the pulses of the beam '{name}' find no ground, and are left out")
        if (share := 1 - own["hits"] / own["located"]) > _MOST_LOST:
            raise InputError(
                uncertainty, f"is so wide that the beam '{name}' misses the Earth in {share:.0%} of the draws"
            )
        if instrument.radar is None:
            continue
        if (share := 1 - own["measured"] / own["located"]) > _FEW:
            slant_range = own["slant_range"] / own["located"]
            warn(
                source,
                f"with no error, the echo of the beam '{name}' misses its slices in {share:.1%} of the pulses, which "
                f"are left out of the figures for sigma0; its slant range is {slant_range:,.0f} m on average, "
                f"and its reference_range_m is {instrument.beams.reference_range_m[beam]:,.0f}",
            )
        if (share := ratio(own["missed"], own["measured"])) > _FEW:
            warn(
                uncertainty,
                f"in {share:.1%} of the draws the true echo of the beam '{name}' misses the summed slices, or its "
                f"sigma0 comes out at or below zero; such an error counts as {LOWEST_DB:.0f} dB at worst, so do not "
                f"trust the bias, the rms or the Sobol indices{', nor the 95th percentile' if share > 0.05 else ''}",
            )
        if own.get("off_tables"):
            raise InputError(
                "wind",
                f"the beam '{name}' meets the sea outside the model function's {INCIDENCES[0]:.0f} to "
                f"{INCIDENCES[-1]:.0f} degrees of incidence",
            )


def _add_factor(dataset: xr.Dataset, limit_db: float, factor: float, error: float) -> None:
    if np.isnan(error):
        warn(
            "limit",
            f"{limit_db:g} dB still holds at {factor:.3g} times the tolerances, which is the most that is possible",
        )
    about = "factor on every tolerance at which 95 % of the worst beam's errors of sigma0 are within limit_db"
    dataset["tolerance_factor"] = ((), factor, {"long_name": about, "limit_db": limit_db})
    dataset["tolerance_factor_sampling_error"] = ((), error, {"long_name": "standard error of tolerance_factor"})
