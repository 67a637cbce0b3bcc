"""What a fit solves for: the free parameters, the radar's own values beside them, and their priors."""

from dataclasses import dataclass

import numpy as np

from hy2jax.fit.evidence import KINDS
from hy2jax.fit.problem import Problem
from hy2jax.fit.sample import Sample
from hy2jax.model.corrections import KEYS, SUMMED_SLICES, Corrections, reading_of
from hy2jax.model.labels import RADAR, Selection, keys_of, select
from hy2jax.model.parameters import CONE, Instrument

_STEERING = np.radians(10)  # the spread of yaw above which attitude and mounting can be told apart
_MOVE_THE_ECHO = ("roll_deg", "pitch_deg", "look_deg")  # among the slices, and so can pass for an error of gain
_PASSIVE_WIDTH = 2.5  # times the prior: a radiometer's footprint is also smeared along its scan


@dataclass(frozen=True)
class Unknowns:
    """Parameters are solved for in units of their priors. `columns` are their indices in `Problem.every`."""

    free: Selection  # what the user asked for
    nuisance: Selection  # the radar's values that the evidence depends on
    columns: np.ndarray  # of the free ones, then the nuisances
    priors: np.ndarray  # of every parameter

    @property
    def all(self) -> Selection:
        """The free parameters, and then the nuisances."""
        return Selection(self.free.items + self.nuisance.items)

    def at(self, problem: Problem, x_scaled: np.ndarray) -> Corrections:
        """Return the corrections that are `x_scaled` priors away from the start."""
        return self.all.shifted(problem.instrument, problem.start, x_scaled * self.priors[self.columns])[1]


def default_free(instrument: Instrument, swath: Sample, kinds: list[str]) -> tuple[str, ...]:
    """Return the keys that the data can separate. A cone's yaw is never one: it is a common azimuth offset."""
    if instrument.scan != CONE:  # each beam looks one way, so its own two angles could pass for any attitude
        return "roll_deg", "pitch_deg", "yaw_deg"
    yaw = swath.track.state[swath.pulses.knot, 0, 8]
    steered = np.sqrt(-2 * np.log(min(abs(np.exp(1j * yaw).mean()) + 1e-12, 1))) > _STEERING
    mounting = ("mount_roll_deg", "mount_pitch_deg") if steered else ()
    azimuth = ("azimuth_deg",) if any(KINDS[kind].sees_azimuth for kind in kinds) else ()
    return "roll_deg", "pitch_deg", *mounting, "look_deg", *azimuth


def unknowns_of(problem: Problem, names: tuple[str, ...], kinds: list[str]) -> Unknowns:
    """Return the named parameters, the nuisances that these kinds of evidence bring, and the priors of all."""
    instrument, every = problem.instrument, problem.every
    free = select(names, instrument, problem.start, problem.request.allowed, "free")
    priors = every.sizes(instrument, "prior")
    if instrument.radar is None:
        priors *= [_PASSIVE_WIDTH if key in RADAR else 1 for key, _ in every.items]
    stated = dict(instrument.priors)
    for column, (key, index) in enumerate(every.items):
        priors[column] = problem.known.get(key, priors[column])
        if key in stated:
            deviation = stated[key][(index or 0) % len(stated[key])]
            # A value that is stated to be exact stays as it is, unless the user frees it by name.
            priors[column] = deviation or priors[column] * ((key, index) in free.items)
    measured = {key for kind in kinds for key in KINDS[kind].measures}
    if reading_of(problem.start) == SUMMED_SLICES and {"coast", "steps"} & set(kinds):
        measured |= set(KINDS["echo"].measures) & set(RADAR)  # which say where the slices lie on the ground
    if problem.request.calibrates and not any(KINDS[kind].calibrates and KINDS[kind].measures for kind in kinds):
        measured -= {"beamwidth_azimuth_deg"}  # which a coast gives only roughly, and the fitted gain makes up for
    rest = [item for item, prior in zip(every.items, priors, strict=True) if prior and item not in free.items]
    nuisance = Selection(tuple(item for item in rest if item[0] in measured.intersection(keys_of(instrument))))
    return Unknowns(free, nuisance, np.array([every.items.index(item) for item in free.items + nuisance.items]), priors)


def candidates_of(problem: Problem, unknowns: Unknowns) -> dict[tuple[str, ...], np.ndarray]:
    """Return the columns of each group of keys that is not free and could explain a pattern. Cosine goes with sine."""
    request, groups = problem.request, dict[str, list[int]]()
    for column, (key, _) in enumerate(problem.every.items):
        pointing = KEYS[key].kind == "pointing" and (request.points or key in _MOVE_THE_ECHO)
        wanted = pointing or (request.calibrates and KEYS[key].kind == "gain")
        wanted &= not (problem.knots and key.startswith(("roll", "pitch", "yaw")))  # a history follows those
        wanted &= key in keys_of(problem.instrument)
        if wanted and unknowns.priors[column] and column not in unknowns.columns:
            groups.setdefault(key.replace("_sin_", "_cos_"), []).append(column)
    keys = [key for key, _ in problem.every.items]
    return {tuple(dict.fromkeys(keys[column] for column in columns)): np.array(columns) for columns in groups.values()}
