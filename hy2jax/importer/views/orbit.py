"""A granule's orbit from its views, stretch by stretch; and the refusal of views that no orbit could have made."""

from typing import NamedTuple

import numpy as np

from hy2jax.errors import InputError, warn
from hy2jax.granule.navigation.series import seconds_since, split
from hy2jax.importer.views.equations import views_of
from hy2jax.importer.views.search import VIEWS, FittedPath, fitted_path
from hy2jax.io.level1a import REFERENCE, REFERENCE_ANGLES, is_place
from hy2jax.io.timescales import NAT, SECOND

_WAY_OUT = "To import it as it is, give --ephemeris, or leave 'geolocation.azimuth' out of the mapping"
_ORBIT_S, _FIX_STEP_S = 6300.0, 10.0
_LONGEST_GAP_S, _LONGEST_REACH_S = 3000.0, 450.0  # that one path bridges; and that it runs on past the file's times
_FEWEST, _SHORTEST_S = 30, 15.0  # views, and seconds of given times, in a stretch
_MOST_MISS_DEG = 0.5  # the median angle by which the lines may miss the path
_MOST_ECCENTRIC = 0.02  # a short stretch of wrong incidences fits an ellipse
_BRIEF_S = 120.0  # of given times, which may not tell the speed well enough for that test
_FLIGHT_M = 40.0  # that the spacecraft moves while a pulse travels, which the views' geometry leaves out
_ROW_LATE_S, _SPEED = 1.5, 7400.0  # the median scatter of times in rows of 25 km, at most; and m/s
_DOUBTED_M, _USELESS_M = 5e3, 100e3  # of the path's error


class ViewedOrbit(NamedTuple):
    """Fixes in TAI nanoseconds and Earth-fixed metres, and their rms error if the file's clock is right."""

    time: np.ndarray
    position: np.ndarray
    error_m: float


def orbit_from_views(source: str, pulses: dict[str, np.ndarray], accuracy_s: float) -> ViewedOrbit | None:
    """Return the orbit that saw these pulses; or None, with a warning, if they are too few or too alike to give it.

    Args:
        source: What messages call the file.
        pulses: Level 1A's `time` and `reference_` variables.
        accuracy_s: Of the times.

    Raises:
        InputError: If no orbit could have made the views.
    """
    time, latitude, longitude, incidence, azimuth = (pulses[name] for name in ("time", *REFERENCE, *REFERENCE_ANGLES))
    sound = (time != NAT) & is_place(latitude, longitude) & (incidence >= 0) & (incidence < 90) & (abs(azimuth) <= 360)
    index = np.flatnonzero(sound)
    index = index[np.argsort(time[index], kind="stable")]
    epoch, reach = int(time[index[0]]) if index.size else 0, min(3 * accuracy_s + 30, _LONGEST_REACH_S)
    seconds, fixes, errors, refused = seconds_since(time[index], epoch), [], [], 0
    for arc in split(seconds, _LONGEST_GAP_S) if index.size else ():
        first, last, count = seconds[arc.start], seconds[arc.stop - 1], arc.stop - arc.start
        if count < max(_FEWEST, len(index) / 1000) or last - first < _SHORTEST_S:  # as stray times are
            continue
        most = min(count, int(VIEWS * max((last - first) / _ORBIT_S, 1)))
        some = arc.start + np.random.default_rng(0).choice(count, most, replace=False)
        some = some[np.argsort(seconds[some], kind="stable")]  # the views of one row stay shuffled
        angles = [values[index[some]].astype(float) for values in (latitude, longitude, incidence, azimuth)]
        span = first - reach, last + reach
        fit = fitted_path(views_of(seconds[some], *angles), span, accuracy_s)
        if fit and fit.miss_deg < _MOST_MISS_DEG and fit.eccentricity > _MOST_ECCENTRIC and last - first < _BRIEF_S:
            continue  # too brief to tell, and not impossible
        if cause := _fault(fit, accuracy_s):
            turned = fitted_path(views_of(seconds[some], *angles[:3], angles[3] + 180), span, accuracy_s)
            if not _fault(turned, accuracy_s):
                cause = "the azimuth points toward the spacecraft; add 180 to the 'offset' of the mapping's azimuth"
            if (refused := refused + count) > len(index) / 2:
                raise InputError(source, f"no orbit could have made its views: {cause}. {_WAY_OUT}")
            warn(source, f"no orbit could have made a stretch of {count:,} of its views, so they have none: {cause}")
        elif fit and fit.error_m < _USELESS_M:
            grid = np.arange(span[0], span[1] + 1e-6, _FIX_STEP_S)
            fixes.append((epoch + np.rint(grid * SECOND).astype(np.int64), fit.path(grid)))
            # Times that are cut short, and not rounded, are early by twice their median scatter, which no fit shows.
            unseen_m = 2 * fit.late_s * _SPEED * (fit.late_s > _ROW_LATE_S)
            errors.append(float(np.linalg.norm([fit.error_m, _FLIGHT_M, unseen_m])))
    if not fixes:
        warn(source, "its views are too few or too alike to give the orbit, so it has none; give one with --ephemeris")
        return None
    if (error_m := max(errors)) > _DOUBTED_M:
        warn(source, f"its views give the orbit only to {error_m / 1e3:.0f} km; give --ephemeris, or more data")
    times, positions = zip(*fixes, strict=True)
    return ViewedOrbit(np.concatenate(times), np.concatenate(positions), error_m)


def _fault(fit: FittedPath | None, accuracy_s: float) -> str:
    """Return why this best fit shows that the views are of no orbit, or ""."""
    advice = "check the scale and sense of the incidence and the azimuth, and the times"
    if fit is None or not fit.miss_deg < 90:
        return f"their lines of sight meet none; {advice}"
    if fit.miss_deg > _MOST_MISS_DEG:
        return f"their lines of sight miss the best one by a median {fit.miss_deg:.1f} degrees; {advice}"
    if fit.eccentricity > _MOST_ECCENTRIC:
        return f"the best one is far from circular, with an eccentricity of {fit.eccentricity:.2f}; {advice}"
    if fit.late_s > accuracy_s + 1:
        return f"their times are a median {fit.late_s:.0f} s off the best one; check them, or state 'time.accuracy_s'"
    return ""
