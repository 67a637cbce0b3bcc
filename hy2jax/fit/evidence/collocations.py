"""Another satellite as the reference: each pulse against one of the other's, near it in place and time.

Both pulses of a pair are noisy, and the weather changes between them. Weighting or regressing by either would bias the
fit where sigma0 is low. So some pairs of each small patch are set aside to give its *level*, the mean of both
satellites: an instrumental variable. The level sets the weights and derivatives; the other pairs' differences are data.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError, warn
from hy2jax.fit.bands import band_in_words
from hy2jax.fit.evidence import pairing
from hy2jax.fit.evidence.base import Arranged, Data, Diagnosis, Evidence, Observed, References, Series
from hy2jax.fit.evidence.ice import ICE_LEVEL, ICE_SLOPE_DB, is_like_hy2, on_isotropic_ice
from hy2jax.fit.evidence.nested import nested_errors
from hy2jax.fit.evidence.reading import expected_reading, looks_of, require_sigma0, slices_held, slices_not_held
from hy2jax.fit.evidence.swath import across_swath, is_wide
from hy2jax.fit.forward import Given, Predicted, Prediction, State, predict_once
from hy2jax.fit.other import NOT_ITSELF, polarization_codes
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import GroupError, Observations, robust_deviation
from hy2jax.fit.sample import ICE_FREE, Sample, Survey, numbered, passes
from hy2jax.io.earth.gmf import beam_tables
from hy2jax.io.outputs.level1b import Columns
from hy2jax.io.timescales import SECOND
from hy2jax.model.gmf import INCIDENCES
from hy2jax.model.parameters import PER_DB
from hy2jax.simulator.scene import simple_gmf

_SURFACES = ("the sea", "ice", "land")
_SEA, _ICE, _LAND = range(3)
_IN_ALL, _PER_ORBIT = 180_000, 60_000  # pairs
_ICE_SHEETS = 60.0  # degrees of latitude, beyond which land too may vary with azimuth
_LEAST_LEVEL = 3e-4
_ASIDE = 4  # one pair in so many gives its patch's level
_REGION_DEG, _AREA_DEG, _PATCH_DEG = 20.0, 5.0, 1.0  # a region is as large as a weather system
_HOUR = 3600 * SECOND
# All assumed, and each for the sea, ice and land. The sea's slope comes from a model function.
_SLOPE_DB = np.array([np.nan, ICE_SLOPE_DB, -0.13])  # for each degree of incidence
_SLOPE_ERROR_DB, _GMF_SLOPE_ERROR_DB = np.array([0.15, 0.2, 0.08]), 0.03
_DAILY_DB = np.array([0.02, 0.02, 0.03])  # in an hour: orbits meet at fixed local times, so it does not average out
_FLOOR_DB = 0.005
_NOISE_ERROR = 0.002  # of the noise that is subtracted, which follows the scene and so differs from place to place
_WIND_CHANGE = 0.35  # m/s in an hour, at each size of group
_CHANGE_DB = np.array([np.nan, 0.2, 0.08])
_USUAL_DB = 0.5  # between two footprints that do not quite coincide
_TOLERANCE_DB = 0.06
_FEWEST_REGIONS = 6  # for the weather over water to average out


class Partner(NamedTuple):
    """The other satellite's side of a pair, carried to this pulse's incidence."""

    sigma0: Array
    level: Array


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take pulses over open water and unbroken land, each with its partner among the other satellite's."""
    if (other := request.other) is None:
        return None
    require_sigma0(survey)
    granule, cells, within = survey.granule, survey.cells, int(request.within * 60 * SECOND)
    other.check(granule)
    index = np.flatnonzero(cells["usable"] & (cells["open_sea"] | (cells["wide_land"] > 0.98)))
    own = {name: cells[name][index] for name in ("latitude", "longitude", "incidence_angle", "azimuth_angle")}
    own |= {"index": index, "land": ~cells["open_sea"][index], "time": granule.level1a.time[index]}
    own["polarization"] = polarization_codes(granule.instrument)[granule.level1a.beam[index]]
    own, parts, wide = pairing.with_cells(own), [], is_wide(own["incidence_angle"], granule.level1a.beam[index])
    by_level = is_like_hy2(granule.instrument) and not wide
    if len(index):
        theirs = other.pulses_between(own["time"].min() - within, own["time"].max() + within)
        parts = pairing.overlapping(map(pairing.with_cells, theirs), own, within)
    none = pairing.rows_of(own | {"sigma0": own["latitude"]}, index[:0])
    most = min(survey.most(_PER_ORBIT), -(-_IN_ALL // survey.granules))
    others = pairing.joined(parts or [none])
    own["ice"] = np.full(len(index), np.nan) if by_level else on_isotropic_ice(own, others) * 1.0
    pairs = _pairs(own, others, within, most, pairing.WIDE_INCIDENCE_DEG if wide else pairing.SAME_INCIDENCE_DEG)
    hours = (pairs["time"] - pairs["other_time"]) / _HOUR
    if len(hours) and np.median(abs(hours)) < 0.01 / 3600:
        raise InputError(other.name, f"holds the pulses of {granule.source}; {NOT_ITSELF}")
    notes = [
        f"{text}, so part of the difference is not the radar's"
        for text in other.unlike_processing(granule, request.settings)
    ]
    for note in notes:
        warn(other.name, note)
    if not by_level:
        notes.append(
            f"{band_in_words(granule.instrument)}, and is not taken to be like HY-2. Sea ice is told by its isotropy. "
            "The slopes in incidence start from those at Ku band, and the pairs correct them"
        )
    kept = {
        name: pairs[name].astype(float)
        for name in ("incidence_angle", "azimuth_angle", "other_incidence_angle", "other_sigma0", "ice")
    }
    sample = survey.take(pairs["index"], hours_apart=hours, land=pairs["land"], **kept)
    return replace(sample, notes=tuple(f"{note[0].upper()}{note[1:]}." for note in notes))


def _pairs(own: Columns, others: Columns, within_ns: int, most: int, incidence_deg: float) -> Columns:
    """Return about `most` pairs at most, in the granule's order. Two thirds of them may be of one azimuth."""
    (own,) = pairing.overlapping([own], others, within_ns)
    isotropic, found = own["land"] & (np.abs(own["latitude"]) < _ICE_SHEETS), []
    rng = np.random.default_rng(len(isotropic))
    # Only so many pulses are tried as should give enough pairs.
    for chosen, azimuth, share, tried in (
        (isotropic, pairing.ANY_AZIMUTH_DEG, 1 / 3, 2),
        (~isotropic & (own["ice"] != 1), pairing.SAME_AZIMUTH_DEG, 2 / 3, 8),
        (own["ice"] == 1, pairing.ICE_AZIMUTH_DEG, 1 / 3, 4),
    ):
        some = pairing.in_some_cells(pairing.rows_of(own, chosen), int(tried * share * most) + 1, rng)
        found.append(
            pairing.in_some_cells(
                pairing.paired(some, others, within_ns, azimuth, incidence_deg), int(share * most) + 1, rng
            )
        )
    pairs = pairing.joined(found)
    return pairing.rows_of(pairs, np.argsort(pairs["index"]))


def lacking(problem: Problem, sample: Sample | None) -> list[str]:
    """Say that there are too few pairs, or which beams have none."""
    other, names = problem.request.other, problem.instrument.beams.names
    assert other is not None
    if sample:
        return [
            f"the beam '{names[beam]}' has no collocation with a beam of the same polarisation and a like incidence"
            for beam in np.setdiff1d(np.arange(len(names)), sample.pulses.beam)
        ]
    return [
        f"there are too few collocations, or none, with {other.name} ({other.span}): pulses must lie within "
        f"{pairing.NEAR_M / 1e3:.0f} km and {problem.request.within:g} minutes, and at sea within "
        f"{pairing.SAME_AZIMUTH_DEG:.0f} degrees of azimuth; give more granules, or a larger --within"
    ]


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Give each pair its level, its surface, its slope in incidence, and the groups with which it shares errors."""
    known, beam, region = sample.columns, sample.pulses.beam, sample.areas(_REGION_DEG)
    theirs = known["time"] - (known["hours_apart"] * _HOUR).astype(np.int64)
    meeting = _together(passes(region, known["time"]), passes(region, theirs), known["land"])
    patch = _together(meeting, sample.areas(_PATCH_DEG), beam, known["azimuth_angle"] // 90 * ~known["land"])
    zeros = np.zeros(len(sample))
    columns = slices_not_held(sample) | dict.fromkeys(("level", "slope", "change"), zeros)
    columns |= dict.fromkeys(("region", "patch", "area", "meeting", "surface"), region)  # so that one program serves
    start = predict_once(problem, sample.with_columns(columns), problem.start, beside_partner)
    level, counts = _levels(start, known["other_sigma0"], beam, patch)
    is_bright = (level > ICE_LEVEL) & (np.abs(known["latitude"]) > ICE_FREE)
    ice = np.where(np.isnan(known["ice"]), is_bright, known["ice"] == 1)
    surface = np.select([known["land"], ice], [_LAND, _ICE], _SEA)
    slope = np.where(surface == _SEA, _sea_slopes(problem, sample, level), PER_DB * _SLOPE_DB[surface])
    hours = np.abs(known["hours_apart"])
    at_sea = 0.05 * level**0.6 * _WIND_CHANGE * np.hypot(0.3, hours)  # the first factors: sigma0 for each m/s
    change = np.where(surface == _SEA, at_sea, level * PER_DB * _CHANGE_DB[surface] * (1 + hours / 2))
    meeting = _together(meeting, surface)
    area = _together(meeting, sample.areas(_AREA_DEG))
    columns |= {"level": level, "slope": slope, "change": change, "surface": np.where(counts, surface, -1).astype("i4")}
    columns |= {"patch": _together(area, patch), "area": area, "meeting": meeting}
    errors = _shared_errors(problem, sample, surface, level)
    return Arranged(columns, tables=(errors, np.full(problem.instrument.beam_count, looks_of(problem.instrument))))


def _together(*labels: np.ndarray) -> np.ndarray:
    """Return a number from 0 for each combination of these whole numbers."""
    codes = [label.astype(np.int64) for label in labels]
    return numbered(np.ravel_multi_index(codes, [code.max() + 1 for code in codes]))


def _levels(start: Predicted, theirs: np.ndarray, beam: np.ndarray, patch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the level of each pair's patch, and whether the pair is data: it is valid, and did not give that level.

    Leaving out only the pair itself would not do, since whitening compares the pairs of a patch with each other.
    """
    valid = start.valid & np.isfinite(start.aux.sigma0)
    ours, both = np.where(valid, start.aux.sigma0, 0), np.zeros(len(beam))
    for number in np.unique(beam[valid]):
        here = valid & (beam == number)
        typical = [np.quantile(np.abs(side[here]), 0.75) + 1e-30 for side in (theirs, ours)]
        both[here] = (theirs[here] + ours[here] * typical[0] / typical[1]) / 2  # on the other's scale
    order, aside = np.flatnonzero(valid)[np.argsort(patch[valid], kind="stable")], np.zeros(len(beam), bool)
    aside[order] = (np.arange(len(order)) - np.searchsorted(patch[order], patch[order])) % _ASIDE == 0
    level = np.bincount(patch, both * aside) / np.maximum(np.bincount(patch, aside), 1)
    return np.maximum(level, _LEAST_LEVEL)[patch], valid & ~aside


def _sea_slopes(problem: Problem, sample: Sample, level: np.ndarray) -> np.ndarray:
    """Return d ln(sigma0) / d incidence, per degree, for the wind that gives each level in the mean over direction."""
    known, beam, slope = sample.columns, sample.pulses.beam, np.zeros(len(sample))
    rough = simple_gmf()
    names = problem.instrument.beams.polarizations
    gmf = problem.request.gmf or {name: rough["VV" if name.startswith("V") else "HH"] for name in names}
    tables = np.log(beam_tables(gmf, problem.instrument).mean(axis=2, dtype=float) + 1e-12)
    middle = np.rint((known["incidence_angle"] + known["other_incidence_angle"]) / 2 - INCIDENCES[0]).astype(int)
    middle = middle.clip(1, len(INCIDENCES) - 2)
    for number, row in set(zip(beam.tolist(), middle.tolist(), strict=True)):
        here, (below, at, above) = (beam == number) & (middle == row), tables[number, row - 1 : row + 2]
        slope[here] = np.interp(np.log(level[here]), np.maximum.accumulate(at), (above - below) / 2)
    return slope


def _shared_errors(problem: Problem, sample: Sample, surface: np.ndarray, level: np.ndarray) -> dict[str, np.ndarray]:
    """Return the effect in dB, on each pair, of one deviation of each thing that is unsure about a whole surface."""
    known, errors = sample.columns, {}
    steeper = known["incidence_angle"] - known["other_incidence_angle"]
    for kind, name in enumerate(_SURFACES):
        here = surface == kind
        errors[f"daily cycle of {name}"] = _DAILY_DB[kind] * known["hours_apart"] * here
        size = _GMF_SLOPE_ERROR_DB if kind == _SEA and problem.request.gmf else _SLOPE_ERROR_DB[kind]
        for beam in range(problem.instrument.beam_count):
            errors[f"slope of {name} {beam}"] = effect = size * steeper * here * (sample.pulses.beam == beam)
            errors[f"pairs over {name} {beam}"] = _FLOOR_DB * here * (sample.pulses.beam == beam)
            if kind == _SEA:
                errors[f"slope with wind {beam}"] = effect * np.log10(level / 0.01) / 2
    return {name: effect.astype(np.float32) for name, effect in errors.items()}


def beside_partner(state: State, given: Given) -> Prediction:
    """Predict a pulse's reading from its pair's level."""
    known = given.columns
    factor = jnp.exp(known["slope"] * (jnp.degrees(state.cell.incidence) - known["other_incidence_angle"]))
    partner = Partner(known["other_sigma0"] * factor, known["level"] * factor)
    return expected_reading(state, known, partner.level, partner)


def observe(data: Data, predicted: Predicted) -> Observed:
    """Add each pair's difference to its prediction, and learn the errors of pairs, patches, areas and meetings."""
    known, read, (errors, looks) = data.columns, predicted.aux, data.tables
    counts = predicted.valid & (known["surface"] >= 0) & jnp.isfinite(read.sigma0)
    difference, gain = jnp.where(counts, read.sigma0 - read.more.sigma0, 0), jnp.where(counts, read.gain, 1)
    noise = (known["level"] + jnp.where(counts, read.noise, 0) / gain) * jnp.sqrt(2 / looks[data.pulses.beam])
    classes = counts & (known["surface"] == jnp.arange(len(_SURFACES))[:, None])
    groups = [known[name] for name in ("patch", "area", "meeting")]
    own, *shared = nested_errors(difference, known["change"], noise, classes, groups)
    effects = {name: PER_DB * known["level"] * gain * effect for name, effect in errors.items()}
    for beam in range(len(looks)):
        effects[f"noise {beam}"] = _NOISE_ERROR * jnp.where(counts & (data.pulses.beam == beam), read.noise, 0)
    observations = Observations(
        predicted.value[:, 0] + gain * difference,
        jnp.where(counts, 1 / (gain * own), 0),
        effects,
        [GroupError(gain * effect, group) for effect, group in zip(shared, groups, strict=True)],
    )
    return Observed([observations], aux=(difference, noise, sum(effect**2 for effect in shared)))


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Give each beam's differences in dB, at the start and at the end, and each surface's level."""
    known, (difference, noise, variance), counts = sample.columns, observed.aux, observed.outputs[0].scale > 0
    level, surface = known["level"], np.maximum(known["surface"], 0)
    start = predict_once(problem, sample, problem.start, beside_partner).aux
    before, after = (
        np.where(counts, part / level / PER_DB, 0) for part in (start.sigma0 - start.more.sigma0, difference)
    )
    usual = np.sqrt(noise**2 + (3 * known["change"]) ** 2 + (PER_DB * _USUAL_DB * level) ** 2)
    weight = counts * level**2 / (variance + noise**2 / 30 + 1e-30) * (np.abs(difference) < 10 * usual)
    # Against sigma0 every level must count, and not only the land's, which is by far the surest.
    bins = np.searchsorted(np.quantile(level, np.arange(1, 12) / 12), level)
    even = weight / (np.bincount(bins, weight) + 1e-300)[bins] * np.minimum(level / 0.002, 1) ** 2
    series = []
    for beam in np.unique(sample.pulses.beam[counts]):
        own, title = sample.pulses.beam == beam, f"collocations, {problem.instrument.beams.names[beam]}"
        by_level = Series(title, "dB", after, even * own, _TOLERANCE_DB, (), {"sigma0": np.log(level) / PER_DB}, before)
        axes, further = ("antenna azimuth", "time"), {"incidence": known["incidence_angle"]}
        series += [by_level, by_level._replace(weight=weight * own, axes=axes, further=further)]
    shares = [np.bincount(known["region"], weight * (surface == kind)) for kind in range(len(_SURFACES))]
    enough = np.array([share.sum() ** 2 > _FEWEST_REGIONS * (share @ share) for share in shares])
    levels = Series("collocations", "dB", after, weight * (enough[surface] | (surface == _LAND)), _TOLERANCE_DB)
    pooled = Series("collocations, all beams", "dB", after, weight, _TOLERANCE_DB, before=before)
    series += across_swath(pooled, known["incidence_angle"], sample.pulses.beam)
    names = [f"the other satellite over {name}" for name in _SURFACES]
    references = References(names, _DAILY_DB.tolist(), surface, levels)
    pairs = ", ".join(f"{np.sum(counts & (surface == kind)):,} over {name}" for kind, name in enumerate(_SURFACES))
    note = f"Pairs: {pairs}. The result and its errors are relative to the other satellite's calibration."
    return Diagnosis(
        int(counts.sum()), robust_deviation(difference / usual, counts), series, references, [*sample.notes, note]
    )


EVIDENCE = Evidence(
    choose,
    beside_partner,
    observe,
    lacking,
    fewest=100,
    arrange=arrange,
    diagnose=diagnose,
    held=slices_held,
    robust=True,  # a difference between like sides is symmetric, so this keeps it unbiased
    calibrates=True,
)
