"""Which parameters that are not free would explain the residuals.

One more linear step, with all of them free, gives their values and covariance. Groups are then let in one at a time,
each time the one that explains most, for as long as it is both beyond chance and large enough to matter.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from hy2jax.fit.verdict.covariance import covariance_of
from hy2jax.fit.verdict.normal import NormalEquations
from hy2jax.fit.verdict.patterns import SIGNIFICANCE

Group = tuple[str, ...]


class Suspects(NamedTuple):
    """The groups of keys that would explain the residuals."""

    groups: list[Group]
    change: np.ndarray  # of every parameter of the normal equations, were those groups free


def suspects_in(
    normal: NormalEquations, groups: dict[Group, np.ndarray], matters: Callable[[np.ndarray], bool]
) -> Suspects:
    """Choose groups by forward selection. `groups` gives each one's indices, and `matters` judges a change of all."""
    if not groups:
        return Suspects([], np.zeros(normal.parameters))
    values, covariance = normal.step(), covariance_of(normal)
    regions = len(normal.kind)  # which the covariance rests on, so the test is Fisher's and not chi-square

    def with_free(free: Iterable[Group]) -> tuple[float, np.ndarray]:
        """Return the chi-square of holding the other groups where they are, and the best step then."""
        held = np.array([n for group, indices in groups.items() if group not in free for n in indices], int)
        pull = np.linalg.solve(covariance[np.ix_(held, held)], values[held])
        return float(values[held] @ pull), values - covariance[:, held] @ pull

    def worth(group: Group, others: list[Group]) -> float:
        """Return the chi-square that a group explains beside others, less its mean by chance; 0 if a test fails."""
        (without, before), (within, after) = with_free(others), with_free([*others, group])
        count = len(groups[group])
        clear = special.fdtrc(count, regions, max(without - within, 0) / count) < SIGNIFICANCE and matters(
            after - before
        )
        return without - within - count if clear else 0.0

    chosen: list[Group] = []
    while scores := {group: score for group in groups if group not in chosen and (score := worth(group, chosen))}:
        chosen.append(next(group for group, score in scores.items() if score >= 0.98 * max(scores.values())))
    for group in list(chosen):  # an early choice may only have stood in for later ones
        if not worth(group, others := [other for other in chosen if other != group]):
            chosen = others
    return Suspects([group for group in groups if group in chosen], with_free(chosen)[1] - with_free([])[1])


def chance_of(normal: NormalEquations, values: np.ndarray, covariance: np.ndarray) -> float:
    """Return the chance that parameters which are truly zero come out so far from it, by Fisher's distribution."""
    return float(
        special.fdtrc(len(values), len(normal.kind), values @ np.linalg.solve(covariance, values) / len(values))
    )


def likeliest(normal: NormalEquations, unknowns: int, groups: dict[Group, np.ndarray]) -> tuple[float, Group]:
    """Return the least `chance_of` any one group, were it alone free beside the first `unknowns`; and that group."""

    def alone(indices: np.ndarray) -> float:
        own = normal.only(np.r_[:unknowns, indices])
        return chance_of(own, own.step()[unknowns:], covariance_of(own)[unknowns:, unknowns:])

    return min(((alone(indices), group) for group, indices in groups.items()), default=(1.0, ()))
