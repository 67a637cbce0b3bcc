"""What a budget is made of: an instrument, its pulses and its tolerances, from a granule or from an orbit alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hy2jax.analysis.budget import pulses
from hy2jax.analysis.budget.chain import Band, Scenario
from hy2jax.analysis.budget.tolerances import Tolerances, tolerances_of
from hy2jax.errors import InputError, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import load_corrections
from hy2jax.io.config.instrument import load_instrument
from hy2jax.io.config.uncertainty import Uncertainty, assumed_uncertainty, load_uncertainty, source_name
from hy2jax.level1b.inputs import Settings, open_granule
from hy2jax.level1b.jacobians import history_deviations, ready_for
from hy2jax.level1b.provenance import lineage, model_attributes, run_attributes
from hy2jax.model.corrections import Corrections, is_cut, is_whole
from hy2jax.model.labels import Selection, main_keys, select, with_room_for
from hy2jax.model.parameters import CONE, Instrument
from hy2jax.model.receiver import calibration_tone
from hy2jax.model.vector import Vector

_SPIN_DEG_PER_S = 95.0


class Subject(NamedTuple):
    """The instrument and the pulses of which a budget is made."""

    source: str  # what messages call it
    scenario: Scenario  # but for its scene
    sample: pulses.Sample
    stated: Uncertainty
    tolerances: Tolerances
    attrs: dict[str, Any]


def of_a_granule(
    source: netcdf.Source, instrument: Any, corrections: Any, uncertainty: Any, settings: Settings
) -> Subject:
    """Return the subject whose pulses are a granule's. The arguments are those of `budget`."""
    with open_granule(source, instrument, corrections, settings) as granule:
        stated = _stated(uncertainty, granule.instrument, granule.corrections, granule.identity)
        index = pulses.chosen_pulses(granule)
        granule = ready_for(granule, list(stated.labels))
        tolerances = _tolerances(stated, granule.instrument, granule.corrections, uncertainty)
        sample = pulses.granule_sample(granule, index, tolerances.deviation_of("time_s"))
    if stated.history is not None:
        deviations = history_deviations(granule, index, stated.history, stated.elsewhere_deg)
        sample = sample._replace(history_deg=Vector(*np.moveaxis(deviations, -1, 0)))
    scenario = _scenario(granule.instrument, granule.corrections)._replace(surface=granule.surface)
    if granule.record is not None:
        gain_db = np.asarray(granule.corrections.slice_gain_db)
        shape = granule.record.calibration_shape / (10 ** (gain_db / 10) if gain_db.size else 1)
        scenario = scenario._replace(calibration_shape=shape / shape.sum())
    attrs = lineage(granule.level1a.attrs, "budget") | run_attributes(granule, settings)
    return Subject(granule.source, scenario, sample, stated, tolerances, attrs | {"hy2jax_input": granule.source})


def on_an_orbit(
    instrument: Any, corrections: Any, uncertainty: Any, orbit: Any, spin: float | None, settings: Settings
) -> Subject:
    """Return the subject whose pulses lie round a circular orbit. The arguments are those of `budget`."""
    if instrument is None:
        raise InputError("budget", "needs a granule, or else an instrument, such as --instrument HY-2A")
    for name in ("ephemeris", "attitude", "time_scale", "attenuation", "land_mask", "surface", "surface_datum"):
        if getattr(settings, name) is not None and (name, getattr(settings, name)) != ("surface", "ellipsoid"):
            raise InputError(name, "is only for a budget of a granule")
    sensor = load_instrument(instrument)
    if sensor.scan != CONE:
        raise InputError(sensor.name, "has fixed beams, whose looks only a granule can give; name one")
    orbit, spin = pulses.checked_orbit(sensor, orbit), _SPIN_DEG_PER_S if spin is None else spin
    corrected = load_corrections(corrections, sensor)
    stated = _stated(uncertainty, sensor, corrected)
    corrected = with_room_for(corrected, stated.labels, sensor)
    tolerances = _tolerances(stated, sensor, corrected, uncertainty)
    if tolerances.deviation_of("drift_db_per_day"):
        warn(
            source_name(uncertainty),
            "'drift_db_per_day' adds no error, for with no granule there is no date",
        )
    sample = pulses.orbit_sample(sensor.beam_count, orbit, spin)
    if stated.history is not None:
        typical = np.sqrt(np.mean(stated.history.angles_deg**2, axis=0))
        sample = sample._replace(history_deg=Vector(*np.multiply.outer(typical, np.ones_like(sample.pulse.azimuth))))
    attrs = lineage({}, "budget") | model_attributes(sensor, corrected, settings)
    attrs |= {"altitude_km": orbit[0], "inclination_deg": orbit[1], "spin_deg_per_s": spin}
    return Subject(
        f"{sensor.name} at {orbit[0]:,.0f} km", _scenario(sensor, corrected), sample, stated, tolerances, attrs
    )


def _stated(uncertainty: Any, instrument: Instrument, corrections: Corrections, granule: Any = None) -> Uncertainty:
    if uncertainty is not None:
        return load_uncertainty(uncertainty, instrument, corrections, granule)
    return assumed_uncertainty(select(main_keys(instrument), instrument, corrections), instrument)


def _tolerances(stated: Uncertainty, instrument: Instrument, corrections: Corrections, uncertainty: Any) -> Tolerances:
    name = source_name(uncertainty)
    chosen = select(stated.labels, instrument, corrections, source=name) if stated.labels else Selection(())
    if chosen.labels != tuple(stated.labels):
        raise InputError(name, "its covariance must name each parameter once, and each element of a list by its index")
    return tolerances_of(stated, chosen, instrument, corrections, name)


def _scenario(instrument: Instrument, corrections: Corrections) -> Scenario:
    """With no scene and no surface yet, and the assumed shape of a calibration pulse."""
    in_state = replace(corrections, time_s=np.zeros(()), attitude_history=None)
    return Scenario(instrument, in_state, None, instrument.radar and calibration_tone(instrument.radar), None)


def band_of(subject: Subject) -> Band:
    """Return what the product's sigma0 is made from."""
    reading = subject.scenario.corrections.reading
    if subject.sample.uncorrected is None or not is_whole(reading):
        return "summed slices"
    return "all slices" if is_cut(reading) else "footprint"


def deviations_of(subject: Subject) -> np.ndarray:
    """Return each parameter's standard deviation; for an angle of an attitude history, the rms over the pulses."""
    deviations = subject.tolerances.deviations
    if (history := subject.sample.history_deg) is not None:
        deviations[-3:] = [np.sqrt(np.mean(own**2)) for own in (history.x, history.y, history.z)]
    return deviations
