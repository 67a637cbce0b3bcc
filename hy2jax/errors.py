"""The errors and warnings that hy2jax raises on purpose."""

import logging
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from importlib.util import find_spec

ADVICE = logging.getLogger("hy2jax.advice")  # what is no warning; silent unless a command, or the user, listens


class Hy2jaxError(Exception):
    """A failure that the user can act on. The command line prints it without a traceback."""


class InputError(Hy2jaxError, ValueError):
    """An input cannot be used. `source` names the file or option, and `cause` says why."""

    def __init__(self, source: object, cause: str) -> None:
        super().__init__(str(source), cause)
        self.source = str(source)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}"


class Hy2jaxWarning(UserWarning):
    """An input was doubtful, and the run went on in the way that the message states."""


def warn(source: object, message: str) -> None:
    """Issue a `Hy2jaxWarning` about a file."""
    warnings.warn(f"{source}: {message}", Hy2jaxWarning, stacklevel=3)


def name_of_all(sources: Sequence[str]) -> str:
    """What messages call several granules."""
    return sources[0] + (f" and {len(sources) - 1} more" if len(sources) > 1 else "")


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest right one, or all of them."""
    known = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower()[:200], known, n=1, cutoff=0.55)
    return f"did you mean '{known[nearest[0]]}'?" if nearest else f"expected one of: {', '.join(known.values())}"


def require_extra(source: object, purpose: str, module: str, extra: str) -> None:
    """Refuse a job that needs the optional package `module` when that is not installed, and say what brings it."""
    if find_spec(module) is None:
        raise InputError(
            source,
            f"{purpose} needs the extra '{extra}'; in hy2jax's folder, run: pip install '.[{extra}]' (or '.[all]')",
        )
