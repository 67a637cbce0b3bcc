"""Which parameters that are not free would explain the residuals.

One more linear step, with all of them free, gives their values and covariance. Groups are then let in one at a time,
each time the one that explains most, for as long as it is both beyond chance and large enough to matter.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from hy2jax.fit.solve.system import Normal
from hy2jax.fit.verdict.covariance import covariance_of
from hy2jax.fit.verdict.patterns import CHANCE

Group = tuple[str, ...]


class Suspects(NamedTuple):
    groups: list[Group]
    change: np.ndarray  # of every parameter of the normal equations, were those groups free


def suspects_in(normal: Normal, groups: dict[Group, np.ndarray], matters: Callable[[np.ndarray], bool]) -> Suspects:
    """`groups` gives the places of each group's parameters, and `matters` judges a change of them all."""
    if not groups:
        return Suspects([], np.zeros(normal.parameters))
    values, covariance = normal.step(), covariance_of(normal)
    regions = len(normal.kind)  # which the covariance rests on, so the test is Fisher's and not chi-square

    def with_free(free: Iterable[Group]) -> tuple[float, np.ndarray]:
        """The chi-square of holding the other groups where they are, and the best step then."""
        held = np.array([at for group, places in groups.items() if group not in free for at in places], int)
        pull = np.linalg.solve(covariance[np.ix_(held, held)], values[held])
        return float(values[held] @ pull), values - covariance[:, held] @ pull

    def worth(group: Group, others: list[Group]) -> float:
        """What a group explains beside others, less what chance gives; zero if it fails either test."""
        (without, before), (within, after) = with_free(others), with_free([*others, group])
        count = len(groups[group])
        clear = special.fdtrc(count, regions, max(without - within, 0) / count) < CHANCE and matters(after - before)
        return without - within - count if clear else 0.0

    chosen: list[Group] = []
    while scores := {group: score for group in groups if group not in chosen and (score := worth(group, chosen))}:
        chosen.append(next(group for group, score in scores.items() if score >= 0.98 * max(scores.values())))
    for group in list(chosen):  # an early choice may only have stood in for later ones
        if not worth(group, others := [other for other in chosen if other != group]):
            chosen = others
    return Suspects([group for group in groups if group in chosen], with_free(chosen)[1] - with_free([])[1])
