"""What a user asks of a fit."""

import os
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from hy2jax.errors import InputError, suggest
from hy2jax.fit.other import OtherSatellite, index_of
from hy2jax.io.arrays.netcdf import Source
from hy2jax.io.config.corrections import CorrectionsFile, CorrectionsLike, read_corrections
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.config.targets import TargetsLike, load_targets
from hy2jax.io.earth.gmf import GmfLike
from hy2jax.io.paths import absolute
from hy2jax.io.sources import expand
from hy2jax.level1b.inputs import Options, Settings
from hy2jax.model.labels import GAIN, POINTING, RADAR, RECEIVER, Names, key_of, split_names
from hy2jax.model.parameters import Instrument

GAUSS_NEWTON = "gauss-newton"
OPTIMIZERS = (GAUSS_NEWTON, "lbfgs", "adam")
HISTORY, HISTORY_STEP_S = "attitude_history", 60.0  # as advice names it, and the seconds between its knots then
_HISTORY_STEPS_S = (10, 86_400)
_LONGEST_WITHIN = 10_080  # minutes: a week
METHODS = {"coast": ("coast",), "echo": ("echo",), "both": ("coast", "echo"), "targets": ()}
Progress = Callable[[str, int, int | None], None]  # of a stage's name, the work done, and the work in all if known


@dataclass(frozen=True)
class Request:
    """The arguments of `fit_pointing` or `fit_gain`, checked before any granule is read."""

    calibrates: bool  # a gain fit
    instrument: InstrumentLike | None
    corrections: CorrectionsLike
    settings: Settings
    free: tuple[str, ...]  # empty for the default
    method: str | None = None
    targets: TargetsLike | None = None
    winds: Source | Sequence[Source] | None = None
    gmf: GmfLike | None = None
    wind_error: float | None = None
    ocean_uncertainty_db: float = 0.1
    optimizer: Any = GAUSS_NEWTON
    against: Any = None
    within: float = 60.0  # minutes
    attitude_history: float | None = None  # seconds between its knots
    auto: bool = False  # whether to free more, as the verdict advises
    _read: dict[Any, Any] = field(default_factory=dict, repr=False, compare=False)  # files, so that each is read once

    def __post_init__(self) -> None:
        if self.method is not None and self.method not in METHODS:
            raise InputError("method", f"there is no '{self.method}'; {suggest(str(self.method), METHODS)}")
        if self.method == "targets" and self.targets is None and not self.calibrates:
            raise InputError("method", "'targets' needs a file of transponders")
        if (self.winds is None) != (self.gmf is None) and (self.against is None or self.gmf is None):
            raise InputError("winds", "the ocean needs both winds and a model function (gmf)")
        if not (0 <= (self.wind_error or 0) <= 10 and 0 <= self.ocean_uncertainty_db <= 10):
            raise InputError("winds", "the wind error and the ocean's uncertainty must be from 0 to 10")
        if not 0 < self.within <= _LONGEST_WITHIN:
            raise InputError("within", f"must be above 0 and at most {_LONGEST_WITHIN:,} minutes, not {self.within:g}")
        if (
            self.attitude_history is not None
            and not _HISTORY_STEPS_S[0] <= self.attitude_history <= _HISTORY_STEPS_S[1]
        ):
            cause = "must be from {} to {:,} seconds between knots".format(*_HISTORY_STEPS_S)
            raise InputError("attitude history", f"{cause}, not {self.attitude_history:g}")
        for name in self.free:
            if key_of(name) not in self.allowed:
                raise InputError("free", f"'{name}' cannot be fitted here; {suggest(key_of(name), self.allowed)}")
        if self.optimizer not in OPTIMIZERS and not callable(getattr(self.optimizer, "update", None)):
            cause = (
                f"{self.optimizer!r} is no optax optimiser or known name; {suggest(str(self.optimizer), OPTIMIZERS)}"
            )
            raise InputError("optimizer", cause)
        if self.settings.precision != "float64":
            raise InputError("precision", "a fit needs float64")

    @property
    def start(self) -> CorrectionsFile:
        """The corrections that were given, with their covariance if they are an earlier fit's."""
        if "start" not in self._read:
            self._read["start"] = read_corrections(self.corrections)
        return self._read["start"]

    @property
    def other(self) -> OtherSatellite | None:
        """The index of the Level 1B that the fit is against, if it is."""
        if "other" not in self._read:
            self._read["other"] = None if self.against is None else index_of(self.against)
        return self._read["other"]

    def targets_for(self, instrument: Instrument, shape: type) -> list[Any]:
        """Return the targets of one shape, with their values for this instrument's beams."""
        if (key := (instrument.name, instrument.beams.polarizations)) not in self._read:
            self._read[key] = [] if self.targets is None else load_targets(self.targets, instrument)
        return [target for target in self._read[key] if isinstance(target, shape)]

    @property
    def allowed(self) -> tuple[str, ...]:
        """The keys that this kind of fit may free."""
        return POINTING + RADAR + RECEIVER + (GAIN if self.calibrates else ())

    @property
    def points(self) -> bool:
        """Whether pointing is fitted, alone or with gain."""
        return not self.calibrates or any(key_of(name) not in GAIN + RECEIVER for name in self.free)

    def frees(self, key: str) -> bool:
        """Return whether this key, or an element of it, is named as free."""
        return key in map(key_of, self.free)

    @property
    def methods(self) -> tuple[str, ...]:
        """The kinds of evidence for pointing that are asked for."""
        return METHODS[self.method or "both"] if self.points else ()

    @property
    def named(self) -> list[tuple[str, str]]:
        """The command line's options and their values, for those that are given. An object in memory shows as FILE."""
        given = [
            (item.name, value)
            for holder in (self, self.settings)
            for item in fields(holder)
            if item.name not in ("calibrates", "free", "auto", "settings", "_read")
            and (value := getattr(holder, item.name)) is not None
            if item.name != "optimizer" or isinstance(value, str)
            if not isinstance(value, str | float) or value != item.default
        ]
        each = [
            (name, item) for name, value in given for item in (value if isinstance(value, list | tuple) else [value])
        ]
        return [
            (name, str(item) if isinstance(item, str | int | float | os.PathLike) else "FILE") for name, item in each
        ]

    def command(self, granules: list[str], free: list[str], step_s: float = HISTORY_STEP_S) -> str:
        """Return the command that repeats this fit with other keys free, of which one may be `HISTORY`.

        Its knots would be `step_s` apart.
        """
        if HISTORY in free:
            keys = [name for name in free if name != HISTORY]
            return replace(self, attitude_history=step_s).command(granules, keys, step_s)
        named = [(name, value) for name, value in self.named if self.calibrates or name != "attenuation"]
        options = [word for name, value in named for word in (f"--{name.replace('_', '-')}", value)]
        job = "fit-gain" if self.calibrates else "fit-pointing"
        return shlex.join(["hy2jax", job, *granules, *options, "--free", ",".join(free), "-o", "refit.toml"])

    def for_another_folder(self) -> "Request":
        """Return the request with absolute paths, for workers that have another working folder."""

        def placed(holder: Any, names: Any) -> Any:
            return replace(holder, **{name: absolute(getattr(holder, name)) for name in names})

        moved = placed(self, ("instrument", "corrections", "targets", "winds"))
        moved = moved if self.against is None else replace(moved, against=absolute(expand(self.against)))
        return replace(moved, settings=placed(self.settings, set(self.settings.files) & set(vars(self.settings))))


def rereadable(sources: Any) -> Any:
    """Return an iterator, such as `Path.glob` gives, as a list; and anything else as it is."""
    return list(sources) if isinstance(sources, Iterator) else sources


def request_of(
    calibrates: bool,
    instrument: InstrumentLike | None,
    corrections: CorrectionsLike,
    free: Names | None,
    options: Options,
    **choices: Any,
) -> Request:
    """Return the request for a gain fit or a pointing fit, with the defaults of its kind. `choices` are its fields."""
    choices = {name: rereadable(value) for name, value in choices.items()}
    if calibrates and all(choices.get(name) is None for name in ("targets", "winds", "against")):
        choices["targets"] = "rainforest"
    given = split_names(free or ())
    auto, names = "auto" in given, tuple(name for name in given if name != "auto")
    if calibrates and (auto or not names):
        names = tuple(dict.fromkeys(["gain_db", *names]))
    if HISTORY in names and not calibrates:  # as the verdict's advice has it
        names = tuple(name for name in names if name != HISTORY)
        choices[HISTORY] = choices.get(HISTORY) or HISTORY_STEP_S
    return Request(calibrates, instrument, corrections, Settings(**options), names, auto=auto, **choices)
