"""The verdict: whether the model explains the data, and if not, what would."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hy2jax.fit.evidence import KINDS
from hy2jax.fit.evidence.base import Diagnosis
from hy2jax.fit.verdict.covariance import covariance_of
from hy2jax.fit.verdict.effects import Effects
from hy2jax.fit.verdict.normal import NormalEquations
from hy2jax.fit.verdict.patterns import SIGNIFICANCE, Curve, Level
from hy2jax.fit.verdict.suspects import Group, suspects_in
from hy2jax.model.history import ANGLES

_MATTERS = {"m": 100.0, "dB": 0.04}  # the least rms effect that is worth an alarm
_MEASURED = 0.2  # of its prior: a direction whose deviation is below this
MOST_SCATTER = 2.5  # times the usual
_WIDESPREAD = 8  # regions; in fewer, showers over a calm sea or one icy coast can raise the scatter by themselves
_REFERENCES_DB = 0.2  # a difference that is reported even when the references' stated errors would allow it


@dataclass(frozen=True)
class Quality:
    """A fit's verdict.

    Attributes:
        consistent: False when the model does not explain the data, or two kinds of evidence disagree.
        findings: A sentence for each test that failed.
        advice: Keys that are not free, and would explain the residuals.
        command: The command that fits again with those keys free too; empty without advice.
        evidence: For each kind: `pulses`; `scatter`, of its residuals over the usual; `pattern_chance`, that noise
            alone gives its clearest pattern; and whether it is `consistent` by those two.
    """

    consistent: bool = True
    findings: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    command: str = ""
    evidence: dict[str, dict[str, Any]] = field(default_factory=dict)


class Finding(NamedTuple):
    """A failed test, and the error that it points to."""

    text: str
    systematic_error: float = 0.0
    change: np.ndarray | None = None  # of the unknowns, in priors
    kind: str | None = None  # of evidence, where one is at fault
    advice: tuple[str, ...] = ()


@dataclass(frozen=True)
class Diagnostics:
    """All that the tests look at. The first `unknowns` parameters of `normal` were fitted; the rest are `groups`."""

    normal: NormalEquations
    unknowns: int
    labels: tuple[str, ...]
    priors: np.ndarray
    groups: dict[Group, np.ndarray]
    effects: Effects  # of a change in priors
    diagnoses: Mapping[str, Diagnosis]
    levels: list[Level]
    curves: Mapping[str, list[Curve]]

    def matters(self, change: np.ndarray) -> bool:
        """Return whether a change of the parameters moves the cells or sigma0 enough to be worth an alarm."""
        return any(size > _MATTERS[unit] for unit, size in self.effects.of(change).items())


def findings_of(diagnostics: Diagnostics) -> list[Finding]:
    """Run every test, and return those that fail."""
    groups, change = suspects_in(diagnostics.normal, diagnostics.groups, diagnostics.matters)
    findings = []
    if groups:
        keys, effect = tuple(key for group in groups for key in group), diagnostics.effects.of(change)
        text = f"The residuals would be explained by freeing {', '.join(keys)}, worth {_in_words(effect)} rms."
        findings.append(Finding(text, effect["m"], change[: diagnostics.unknowns], advice=keys))
    free = np.concatenate([np.arange(diagnostics.unknowns), *(diagnostics.groups[group] for group in groups)])
    return [
        *findings,
        *_disagreeing_kinds(diagnostics, free),
        *_disagreeing_references(diagnostics),
        *_patterns(diagnostics),
        *_scatter(diagnostics),
    ]


def goodness_of(diagnostics: Diagnostics, findings: list[Finding]) -> dict[str, dict[str, Any]]:
    """Return `Quality.evidence`."""
    return {
        kind: {
            "pulses": each.used,
            "scatter": round(float(each.scatter), 3),
            "pattern_chance": float(f"{min((curve.p_value for curve in diagnostics.curves[kind]), default=1):.2g}"),
            "consistent": not any(finding.kind == kind for finding in findings),
        }
        for kind, each in diagnostics.diagnoses.items()
    }


def _disagreeing_kinds(diagnostics: Diagnostics, free: np.ndarray) -> Iterator[Finding]:
    """Test each kind's own fit of the `free` parameters against another's, in the directions that both measure."""
    kinds = set(diagnostics.normal.kind)
    if "prior" in kinds:  # a history takes up what they make of the attitude, and the ground measures nothing else
        kinds -= {"prior", "ground"}
        free = free[~np.isin(free, [index for index, label in enumerate(diagnostics.labels) if label in ANGLES])]
    alone = {kind: diagnostics.normal.only(free, kind) for kind in kinds}
    fits = {
        kind: (normal.step(), covariance_of(normal)) for kind, normal in alone.items() if len(alone) > 1 and len(free)
    }
    for first, second in combinations(sorted(fits), 2):
        variances, axes = np.linalg.eigh(fits[first][1] + fits[second][1])
        variances, axes = variances[variances < _MEASURED**2], axes[:, variances < _MEASURED**2]
        if len(variances) and not (KINDS[first].calibrates and KINDS[second].calibrates):
            apart = (fits[first][0] - fits[second][0]) @ axes
            change = np.zeros(diagnostics.normal.parameters)
            change[free] = axes @ (apart * (apart**2 > 2.5**2 * variances))
            if special.chdtrc(len(apart), np.sum(apart**2 / variances)) < SIGNIFICANCE and diagnostics.matters(change):
                effect = diagnostics.effects.of(change)
                text = f"The {first} and the {second} disagree by {_in_words(effect)} rms."
                yield Finding(text, effect["m"], change[: diagnostics.unknowns])


def _disagreeing_references(diagnostics: Diagnostics) -> Iterator[Finding]:
    """Find, for each beam, the two references whose levels differ most, if they differ by more than their errors."""
    levels = diagnostics.levels
    for beam in sorted({level.beam for level in levels}):
        worst = None
        for low, high in combinations(sorted((x for x in levels if x.beam == beam), key=lambda x: x.value_db), 2):
            apart, measured = high.value_db - low.value_db, np.hypot(high.error_db, low.error_db)
            allowed = 3 * np.hypot(measured, np.hypot(high.stated_db, low.stated_db))
            if apart > max(3 * measured, min(allowed, _REFERENCES_DB), 2 * _MATTERS["dB"], worst[0] if worst else 0):
                worst = apart, high.name, low.name
        if worst:
            # Either may be right. The gain is one way, so it is unsure by a quarter of their difference.
            gain = np.array([label == f"gain_db[{beam}]" for label in diagnostics.labels[: diagnostics.unknowns]])
            text = "The references disagree: beam {} reads {:.2f} dB higher against {} than against {}."
            yield Finding(
                text.format(beam, *worst), change=gain * worst[0] / 4 / diagnostics.priors[: diagnostics.unknowns]
            )


def _patterns(diagnostics: Diagnostics) -> Iterator[Finding]:
    for kind, curves in diagnostics.curves.items():
        for curve in curves:
            if curve.has_pattern:
                size = _in_words({curve.unit: curve.excess})
                text = f"The residuals ({curve.title}) vary with {curve.axis} by {size} rms."
                yield Finding(text, curve.excess * (curve.unit == "m"), kind=kind)


def _scatter(diagnostics: Diagnostics) -> Iterator[Finding]:
    for kind, each in diagnostics.diagnoses.items():
        widespread = KINDS[kind].calibrates or np.count_nonzero(diagnostics.normal.kind == kind) >= _WIDESPREAD
        if each.scatter > MOST_SCATTER and widespread:
            yield Finding(f"The residuals ({kind}) scatter {each.scatter:.1f} times as much as is usual.", kind=kind)


def _in_words(effect: dict[str, float]) -> str:
    words = {"m": "{:,.0f} m", "dB": "{:.2f} dB"}
    return " and ".join(words[unit].format(size) for unit, size in effect.items() if size)
