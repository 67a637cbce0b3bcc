"""Wide swaths, in which one beam sees the ground at many incidences."""

import numpy as np

from hy2jax.fit.evidence.base import Series
from hy2jax.fit.evidence.pairing import SAME_INCIDENCE_DEG

ACROSS_SWATH = "incidence across the swath"  # the axis whose curves a fit's notes spell out


def spans_of(incidence_deg: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Return the least and greatest incidence of each beam that is there, but for strays, as (beam, 2)."""
    return np.reshape([np.quantile(incidence_deg[beam == own], [0.01, 0.99]) for own in np.unique(beam)], (-1, 2))


def is_wide(incidence_deg: np.ndarray, beam: np.ndarray) -> bool:
    """Return whether some beam's pulses differ in incidence by more than two that may be compared do."""
    return bool((np.ptp(spans_of(incidence_deg, beam), axis=1) > SAME_INCIDENCE_DEG).any())


def across_swath(series: Series, incidence_deg: np.ndarray, beam: np.ndarray) -> list[Series]:
    """Return these residuals as a series against incidence alone, if the swath is wide; or else nothing."""
    return [series._replace(axes=(), further={ACROSS_SWATH: incidence_deg})] if is_wide(incidence_deg, beam) else []
