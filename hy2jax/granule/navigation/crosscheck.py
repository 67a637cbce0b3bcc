"""An orbit or attitude from outside, held against the granule's own and against what is known of the platform."""

from contextlib import suppress
from functools import cache

import numpy as np

from hy2jax.errors import InputError, warn
from hy2jax.granule.navigation.dynamics import inclination_deg
from hy2jax.granule.navigation.orbit import fitted_orbit, states_at
from hy2jax.granule.navigation.series import Piece, attitude_pieces, seconds_since
from hy2jax.granule.scan.azimuths import short_way
from hy2jax.io.config.instrument import built_in_name
from hy2jax.io.level1a import Attitude, Ephemeris
from hy2jax.io.orbits import tle
from hy2jax.io.orbits.published import PublishedOrbit, as_written

_AGREEMENT = 2e3  # m: an on-board or predicted orbit may be this far off
_CLEARLY = 3.0  # times nearer
_ONE_SECOND = 7.5e3  # m
_FAR = 500e3  # m
_SAME_PLANE = 1.0  # degrees of inclination
_SAME_HEIGHT = 100e3  # m
_SAME_ANGLE = 1.0  # degrees
_LEVEL = 10.0  # degrees
_FIXED_YAW = ("HY-2A", "HY-2B")
_AXES = ("roll", "pitch", "yaw")
_SLIPS = {-1.0: "the opposite sign of", np.pi / 180: "radians where there are degrees in", 180 / np.pi: "57.3 times"}


def best_reading(given: Ephemeris, own: Ephemeris | None, moments: np.ndarray) -> Ephemeris:
    """The orbit to use: `given`, or `given` without polar motion if that clearly agrees better with the granule's own.

    Producers often write ITRF's numbers under the name of a pseudo-Earth-fixed frame.
    """
    if not isinstance(given, PublishedOrbit) or not given.pseudo_fixed:
        return given
    plain, own_state = as_written(given), _own_states(own, moments)[0]
    apart = np.array([np.linalg.norm((_states(one, moments)[0] - own_state)[:, :3], axis=1) for one in (given, plain)])
    if not (both := np.isfinite(apart).all(axis=0)).any():
        return given
    converted, unconverted = np.median(apart[:, both], axis=1)
    return plain if _CLEARLY * unconverted < converted else given


def check_orbit(given: Ephemeris, own: Ephemeris | None, platform: str | None, moments: np.ndarray) -> None:
    """Refuse an orbit that cannot be this granule's, and warn of one that contradicts its own at these TAI times.

    Agreement with the granule's own orbit settles every doubt. An own orbit that cannot be right is no witness.
    """
    named, accuracy = (given.satellite, given.accuracy_m) if isinstance(given, PublishedOrbit) else ("", 0.0)
    state, fault = _states(given, moments)
    own_state, own_fault = _own_states(own, moments)
    both = np.isfinite(state + own_state).all(axis=1)
    apart = np.linalg.norm((state - own_state)[both, :3], axis=1)
    if own and own.rough_m:  # it was found from the views, and rests on their clock
        accuracy = max(accuracy, _CLEARLY * own.rough_m + _ONE_SECOND)
    if both.any() and np.quantile(apart, 0.75) < max(_AGREEMENT, accuracy):
        return
    if platform and (built_in_name(named) or (named if named.isdigit() and int(named) else platform)) != platform:
        raise InputError(given.source, f"is the orbit of the satellite {named}, but the granule is from {platform}")
    if fault:
        raise InputError(given.source, fault)
    if platform and (cause := _unlike(platform, state)):
        raise InputError(given.source, f"is not the orbit of {platform}: {cause}")
    if not both.any() or own_fault or (platform and _unlike(platform, own_state)):
        return
    distance = float(np.quantile(apart, 0.75))
    cause = f"lies {distance / 1e3:,.1f} km from the granule's own orbit"
    tilt = np.median(np.abs(inclination_deg(state[both]) - inclination_deg(own_state[both])))
    if distance > _FAR and tilt > _SAME_PLANE:
        raise InputError(given.source, f"{cause}, in another plane, so it is another satellite's")
    warn(given.source, f"{cause}{_clock_hint(state[both], own_state[both])}; it is used as given")


def check_attitude(given: Attitude, own: Attitude | None, platform: str | None, moments: np.ndarray) -> None:
    """Warn of an attitude that contradicts the granule's own at these TAI times, or else the way the platform flies."""
    angles, own_angles = _angles(given, moments), _angles(own, moments)
    both = np.isfinite(angles + own_angles).all(axis=1)
    placeholder = not own_angles[both].any()
    if both.any() and not (placeholder and platform):
        if cause := _contradiction(angles[both], own_angles[both]):
            hint = "check the columns' order, unit and sign, and which is a quaternion's scalar part"
            warn(given.source, f"{cause}; {hint}. It is used as given")
    elif platform and (covered := np.isfinite(angles).all(axis=1)).any():
        typical = np.median(np.abs(angles[covered]), axis=0)[: 3 if platform in _FIXED_YAW else 2]
        if typical.max() > _LEVEL:
            cause = f"{_AXES[typical.argmax()]} is about {typical.max():.0f} degrees, where {platform} holds it near 0"
            warn(given.source, f"{cause}; it is used as given")


def _states(ephemeris: Ephemeris, moments: np.ndarray) -> tuple[np.ndarray, str]:
    """Position and velocity at these TAI times as (moment, 6), NaN where unknown; and the orbit's `fault`."""
    seconds = seconds_since(moments, epoch := int(moments[len(moments) // 2]))
    orbit = fitted_orbit(ephemeris, epoch, (seconds[0], seconds[-1]))
    return states_at(orbit.pieces, seconds), orbit.fault


def _own_states(own: Ephemeris | None, moments: np.ndarray) -> tuple[np.ndarray, str]:
    """As `_states`, but all NaN for a granule whose own orbit is missing or unreadable."""
    with suppress(InputError):
        if own is not None:
            return _states(own, moments)
    return np.full((len(moments), 6), np.nan), ""


def _unlike(platform: str, state: np.ndarray) -> str:
    """A phrase that says how these states' inclination or height differs from the platform's, or "" if neither does."""
    if not len(state := state[np.isfinite(state).all(axis=1)]):
        return ""
    inclination, radius = _nominal(platform)
    if abs((found := np.median(inclination_deg(state))) - inclination) > _SAME_PLANE:
        return f"it is inclined at {found:.1f} degrees, not {inclination:.1f}"
    if abs((found := np.median(np.linalg.norm(state[:, :3], axis=1))) - radius) > _SAME_HEIGHT:
        return f"it lies {found / 1e3:,.0f} km from the Earth's centre, not {radius / 1e3:,.0f}"
    return ""


@cache
def _nominal(platform: str) -> tuple[float, float]:
    """A built-in platform's inclination in degrees, and its orbit's radius in metres."""
    elements = tle.parse_elements(tle.BUILT_IN, tle.BUILT_IN.read_text(encoding="ascii"), platform)[-1]
    return float(np.degrees(elements.inclo)), elements.a * elements.radiusearthkm * 1e3


def _clock_hint(state: np.ndarray, own: np.ndarray) -> str:
    """A phrase that names the clock offset which would explain the difference of two orbits, or "" if none would."""
    offset, velocity = (state - own)[:, :3], (state + own)[:, 3:] / 2
    lead = np.median((offset * velocity).sum(axis=1) / (velocity**2).sum(axis=1))
    if np.linalg.norm(offset - lead * velocity) > 0.1 * np.linalg.norm(offset):
        return ""
    return f", as if its times were {abs(lead):.1f} s {'early' if lead > 0 else 'late'} (check both time scales)"


def _angles(attitude: Attitude | None, moments: np.ndarray) -> np.ndarray:
    """Roll, pitch and yaw at these TAI times, as (moment, 3) degrees within half a turn; NaN where they are unknown."""
    pieces: list[Piece] = []
    with suppress(InputError):  # an attitude that is to be used is refused later, for the same cause
        pieces = attitude_pieces(attitude, moments[0])[0] if attitude else []
    return short_way(np.degrees(states_at(pieces, seconds_since(moments, moments[0]), 3)))


def _contradiction(angles: np.ndarray, own: np.ndarray) -> str:
    """A phrase that says how two series of attitude angles disagree, or "" if they agree."""

    def apart(factor: float) -> np.ndarray:
        return np.quantile(np.abs(short_way(angles - factor * own)), 0.75, axis=0)

    difference = apart(1.0)
    for factor, slip in _SLIPS.items():  # small angles that are wrong in these ways still move a cell by kilometres
        if difference.max() > 0.01 and apart(factor).max() < 0.05 * np.abs(angles).max(initial=0):
            return f"its angles look like {slip} the granule's own"
    if difference.max() > _SAME_ANGLE:
        return f"{_AXES[difference.argmax()]} differs from the granule's own by {difference.max():.1f} degrees"
    return ""
