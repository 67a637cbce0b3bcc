"""A located granule's rays, judged and turned into each pulse's beam, antenna azimuth, look offset and spin rate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from hy2jax.errors import InputError, warn
from hy2jax.flags import NOT_LOCATABLE, Flag
from hy2jax.granule.marks import lacking, mark
from hy2jax.granule.prepared import Granule
from hy2jax.granule.scan.azimuths import short_way
from hy2jax.io.level1a import Level1A
from hy2jax.model.geolocation import has_flight
from hy2jax.model.parameters import CONE

OTHER_ORBIT = "is the orbit another satellite's, or is the time wrong?"
_LOOKED_AT = 4096  # pulses
_HORIZON = 0.01  # the cosine of the flattest incidence that counts as in view
_ON_CONE, _OFF_CONE = 2.5, 10.0  # degrees from the beam's look angle
_INCIDENCE_DOUBTED, _INCIDENCE_REFUSED = 1.5, 5.0  # degrees from the granule's own
_SAME_LOOK = 1.0  # degrees between two beams, within which their rays cannot be told apart
_BASELINE_S, _ROUGH_BASELINE_S = 0.05, 0.4  # over which the antenna's turn is measured; and with recovered times
_LONGEST_BASELINE_S = 1.6  # at 105 degrees a second, half a turn takes 1.7 s


class Rays(NamedTuple):
    """Each pulse's `model.aiming.Aim`, with its angles in degrees."""

    look: np.ndarray
    azimuth: np.ndarray
    delay: np.ndarray
    cos_incidence: np.ndarray
    height: np.ndarray  # of the place; NaN where the granule's surface has none


def with_rays(granule: Granule, rays: Rays, model: str) -> Granule:
    """The granule with the angles that send each uncorrected pulse along its ray.

    A place that cannot have been seen is flagged. If that is so of most, the granule is refused.
    """
    data, beams, flags = granule.level1a, granule.instrument.beams, granule.flags.copy()
    if not data.has_beam:
        data = replace(data, beam=_nearest_beams(granule, rays))
    look_offset = rays.look - beams.look_deg.take(data.beam, mode="clip")
    sound = lacking(flags, NOT_LOCATABLE)
    is_cone, index = granule.instrument.scan == CONE, np.arange(len(flags)) if sound is None else np.flatnonzero(sound)
    unseen = _unseen(data, rays, look_offset * is_cone, index)  # a fixed beam may be a fan of any width
    mark(flags, Flag.BAD_AZIMUTH | Flag.MISSES_EARTH, unseen if sound is None else unseen & sound)
    sound = lacking(flags, NOT_LOCATABLE)
    mark(flags, Flag.NO_SURFACE, np.isnan(rays.height) if sound is None else np.isnan(rays.height) & sound)
    azimuth, spin_rate = rays.azimuth - beams.azimuth_deg.take(data.beam, mode="clip"), granule.spin_rate
    if has_flight(granule.instrument, model) and is_cone:
        baseline = _ROUGH_BASELINE_S if data.time_accuracy_s else _BASELINE_S
        spin_rate = _spin_rates(granule.seconds, rays.delay, azimuth, sound, baseline)
        azimuth -= spin_rate * rays.delay * (180 / np.pi)
    azimuth -= 360 * np.floor(azimuth * (1 / 360))
    look_offset *= np.pi / 180
    if sound is not None:
        azimuth[~sound], look_offset[~sound] = np.nan, 0
    data = replace(data, antenna_azimuth=azimuth)
    return replace(granule, level1a=data, flags=flags, spin_rate=spin_rate, look_offset=look_offset)


def _nearest_beams(granule: Granule, rays: Rays) -> np.ndarray:
    """For each ray, the beam whose look angle is nearest to its own; or whose azimuth is, if the beams are fixed."""
    beams, is_cone = granule.instrument.beams, granule.instrument.scan == CONE
    angles, own = (beams.look_deg, rays.look) if is_cone else (beams.azimuth_deg % 360, rays.azimuth % 360)
    order = np.argsort(angles)
    angles = angles[order]
    if not is_cone:  # each end has the other for its neighbour
        angles, order = np.r_[angles[-1] - 360, angles, angles[0] + 360], np.r_[order[-1], order, order[0]]
    if (np.diff(angles) < _SAME_LOOK).any():
        raise InputError(
            granule.source,
            f"has no 'beam', and the {'look angles' if is_cone else 'azimuths'} of '{granule.instrument.name}' do not "
            "tell its beams apart",
        )
    return order.astype(np.int8)[np.searchsorted((angles[1:] + angles[:-1]) / 2, own)]


def _unseen(data: Level1A, rays: Rays, look_offset: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """The places beyond the horizon, or far off a scan that is otherwise a cone. `sound` indexes those that count."""
    unseen = ~(rays.cos_incidence > _HORIZON)
    if not sound.size:
        return unseen
    some = sound[np.random.default_rng(0).integers(len(sound), size=_LOOKED_AT)]
    hidden, some = unseen[some].mean(), some[~unseen[some]]
    off_cone = np.abs(look_offset[some])
    if hidden > 0.5 or (hidden > 0.05 and np.median(off_cone) > _ON_CONE):
        raise _unreachable(data, f"{hidden:.0%} of them lie beyond the spacecraft's horizon")
    _check_incidence(data, some, np.degrees(np.arccos(np.minimum(rays.cos_incidence[some], 1))))
    if np.quantile(off_cone, 0.9) <= _ON_CONE:
        return unseen | (np.abs(look_offset) > _OFF_CONE)
    # A wrong look angle is off by a constant, and a scan across the track passes through nadir.
    typical, varies = np.median(off_cone), np.ptp(np.quantile(look_offset[some], [0.1, 0.9])) > _ON_CONE
    if typical > _OFF_CONE and varies and np.quantile(rays.look[some], 0.02) > _OFF_CONE:
        raise _unreachable(data, f"they lie typically {typical:.0f} degrees off the instrument's cone")
    warn(
        data.source,
        f"a tenth of its places lie over {np.quantile(off_cone, 0.9):.1f} degrees from their beam's look angle. They "
        "are kept; unless the scan is meant to do that, check the orbit, the times, the beams and the instrument",
    )
    return unseen


def _check_incidence(data: Level1A, index: np.ndarray, ours: np.ndarray) -> None:
    """Refuse, or warn of, an orbit from which these pulses' places are not seen at the granule's own incidence."""
    if data.reference_incidence_angle is None:
        return
    theirs = data.reference_incidence_angle[index]
    apart = np.abs(ours - theirs)[(theirs >= 0) & (theirs < 90)]
    typical = float(np.median(apart)) if apart.size else 0.0
    cause = f"the incidence differs from 'reference_incidence_angle' by a median {typical:.1f} degrees"
    if typical > _INCIDENCE_REFUSED:
        raise _unreachable(data, cause)
    if typical > _INCIDENCE_DOUBTED:
        warn(data.source, f"from this orbit {cause}; {OTHER_ORBIT}")


def _unreachable(data: Level1A, cause: str) -> InputError:
    return InputError(data.source, f"{no_ray(data)}: {cause}; {OTHER_ORBIT}")


def no_ray(data: Level1A) -> str:
    """How a message about an orbit that does not suit the places begins."""
    orbit = data.ephemeris.source if data.ephemeris else data.source
    return f"no ray from {'its orbit' if orbit == data.source else f'the orbit in {orbit}'} could reach its places"


def _spin_rates(
    seconds: np.ndarray, delay: np.ndarray, azimuth: np.ndarray, sound: np.ndarray | None, baseline: float
) -> np.ndarray:
    """Each pulse's spin rate in rad/s: a running median of the turns between pulses about `baseline` seconds apart.

    Each azimuth holds `delay` after its time tag. The rate is zero where the times do not tell, as when a whole scan
    shares one. That leaves the uncorrected cells as they are, and changes what a correction does by under 1 %.
    """
    index = np.arange(len(seconds)) if sound is None else np.flatnonzero(sound)
    stride = len(index) // _LOOKED_AT | 1
    steps = seconds[index[1::stride]] - seconds[index[:-1:stride]]
    steps = steps[steps < _LONGEST_BASELINE_S]
    if np.count_nonzero(steps) <= 0.1 * len(steps):
        return np.zeros(len(seconds))
    ends = index[:: int(np.clip(round(baseline / steps.mean()), 1, max(len(index) // 2, 1)))]
    turned, taken = short_way(np.diff(azimuth[ends])), np.diff(seconds[ends] + delay[ends])
    told = (taken > 0) & (taken < _LONGEST_BASELINE_S)
    if not told.any():
        return np.zeros(len(seconds))
    rates = median_filter(np.radians(turned[told]) / taken[told], 7, mode="mirror")
    return np.repeat(rates, np.diff(ends[:-1][told][1:], prepend=0, append=len(seconds)))
