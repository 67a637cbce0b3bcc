"""Quick tests that suggest a wrong convention: by land and sea, by the echo's place, and by a history."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from hy2jax.fit.conventions import (
    AZIMUTH,
    DOPPLER,
    SIGNS,
    SLICES,
    Convention,
    azimuth_from,
    clock_behind,
    flown,
    possible,
    with_azimuth,
)
from hy2jax.fit.evidence import echo
from hy2jax.fit.forward import predict_once
from hy2jax.fit.history.banded import Elimination
from hy2jax.fit.problem import Problem
from hy2jax.fit.sample import Sample, numbered, thinned
from hy2jax.fit.verdict.effects import positions
from hy2jax.io.timescales import SECOND

_CLEARER = 5.0  # standard errors by which land and sea must sort better
_TIGHTER = 0.9  # of the scatter of the echoes' places
_SPELL_S = 120
_FEWEST = 30  # pulses that can tell two choices apart
_TURN_STEP, _NEAR_TURN = 10, 3  # degrees: of the first search for the azimuth's zero; and what counts as a right angle
_LEAST_TURN = 20  # degrees. With land on one side of the swath, a late clock can pass for a smaller turn
_TURNED = 1024  # pulses in that search
_CLOCK_STEP_S, _MOST_CLOCK_S = 6, 120  # of the first search for the clock
_LEAST_CLOCK_S = 5  # a fit finds a smaller error by itself
_NEGATED = -1.2  # the multiple of the reported angle in a history, beyond which a wrong sign is suspected


def by_land(problem: Problem, swath: Sample) -> Convention | None:
    """Return the choice under which land and sea clearly sort best by brightness, if that is not the given one.

    It sees a choice that moves the cells by some footprints or more. The azimuth tries each sense and every zero,
    and the clock two minutes either way.
    """
    beams, columns = problem.instrument.beam_count, swath.columns
    level = columns["echo"].sum(axis=1) if "echo" in columns else columns["measured"]
    rank = np.zeros(len(level))
    for own in (swath.pulses.beam == beam for beam in range(beams)):
        rank[own] = (level[own].argsort().argsort() + 0.5) / max(own.sum(), 1) - 0.5

    def cells_of(sample: Sample) -> np.ndarray:
        return np.array(positions(problem, sample, problem.start).value)

    def misfits(cells: np.ndarray, rank: np.ndarray, copies: int = 1) -> np.ndarray:
        """As (copy, pulse), for cells that have each pulse so many times running."""
        x, y, z = cells.T
        with problem.request.settings.runtime.scope():
            land = np.asarray(problem.land.raster.at(np.arctan2(z, np.hypot(x, y) * 0.99331), np.arctan2(y, x))) / 255
        designs = (np.column_stack([np.ones(len(own)), own]) for own in land.reshape(-1, copies).T)
        return np.square([rank - design @ np.linalg.lstsq(design, rank)[0] for design in designs])

    def best_of(turns: list[tuple[int, int]], index: np.ndarray) -> tuple[int, int]:
        senses, degrees = np.tile(np.transpose(turns), len(index))
        turned = with_azimuth(senses, degrees, swath[index.repeat(len(turns))])
        return turns[misfits(cells_of(turned), rank[index], len(turns)).sum(axis=1).argmin()]

    def best_time(times: range) -> int:
        moved = np.stack([flown(swath.track.state[swath.pulses.knot], own).apply(cells) for own in times], axis=1)
        return times[misfits(moved.reshape(-1, 3), rank, len(times)).sum(axis=1).argmin()]

    cells = cells_of(swath)
    choices = [choice for choice in possible(problem, swath) if choice not in (SLICES, DOPPLER)]
    if AZIMUTH in choices:
        choices.remove(AZIMUTH)
        every = np.arange(len(swath))
        sense, turn = best_of(list(product((1, -1), range(0, 360, _TURN_STEP))), thinned(every, _TURNED))
        turn = best_of([(sense, turn + more) for more in range(-_TURN_STEP, _TURN_STEP + 1)], every)[1]
        turn = (quarter if abs(turn - (quarter := 90 * round(turn / 90))) <= _NEAR_TURN else turn) % 360
        choices += [azimuth_from(sense, turn)] if sense < 0 or _LEAST_TURN <= turn <= 360 - _LEAST_TURN else []
        late = best_time(range(-_MOST_CLOCK_S, _MOST_CLOCK_S + 1, _CLOCK_STEP_S))
        late = best_time(range(late - _CLOCK_STEP_S, late + _CLOCK_STEP_S + 1))
        choices += [clock_behind(late)] if abs(late) >= _LEAST_CLOCK_S else []
    given, scores = misfits(cells, rank), {}
    for choice in choices:
        gained = given - misfits(cells_of(choice.applied(swath, beams)), rank)
        score = gained.sum() / (np.linalg.norm(gained - gained.mean()) + 0.05)
        scores[choice] = gained.sum() if score > _CLEARER else 0
    return max(scores, key=scores.__getitem__) if any(scores.values()) else None


def by_echo(problem: Problem, swath: Sample, sea: Sample) -> Iterator[Convention]:
    """Yield, best first, the choices under which constant errors explain the places of the `sea`'s echoes better."""
    if len(sea) < _FEWEST:
        return
    constants = ("roll_deg", "pitch_deg", "mount_roll_deg", "mount_pitch_deg", "look_deg")
    columns = [column for column, (key, _) in enumerate(problem.every.items) if key in constants]

    # Means over some seconds and an eighth of the scan, in which the speckle is gone.
    eighth = (sea.pulses.azimuth // (np.pi / 4) % 8).astype(int)
    bins = numbered((sea.columns["time"] // (_SPELL_S * SECOND) * 8 + eighth) * 256 + sea.pulses.beam)

    def scatter(sample: Sample) -> float:
        arranged = echo.arrange(problem, sample)
        given = problem, sample.with_columns(arranged.columns), problem.start, echo.centre_and_width
        predicted = predict_once(*given, arranged.constants, echo.Perturbation())
        powers = np.maximum(sample.columns["echo"], 0) ** 2
        residual = powers @ (np.arange(powers.shape[1]) + 0.5) / powers.sum(axis=1) - predicted.value[:, 0]
        design = np.nan_to_num(predicted.jacobian[:, 0, columns])
        left = residual - design @ np.linalg.lstsq(design, residual, rcond=1e-3)[0]
        return float(np.mean(np.abs(np.bincount(bins, left)) / np.sqrt(np.bincount(bins))))

    most = _TIGHTER * scatter(sea)
    tried = {choice: scatter(choice.applied(sea, problem.instrument.beam_count)) for choice in possible(problem, swath)}
    yield from sorted((choice for choice in tried if tried[choice] < most), key=tried.__getitem__)


def by_history(problem: Problem, swath: Sample, found: Elimination) -> Iterator[Convention]:
    """Yield the signs of attitude for which a history that was `found` is the reported angle times -2.

    Mere errors of the reported angle give a multiple between 0 and -1.
    """
    knots = found.equations.knots
    order = np.argsort(place := knots.places(swath, float(problem.start.time_s)))
    reported = np.degrees(swath.track.state[swath.pulses.knot, 0, 6:])
    for sign, angle, axis in zip(SIGNS, reported.T, np.eye(3), strict=True):
        if sign in possible(problem, swath):
            slope, error = found.slope(np.kron(np.interp(np.arange(len(knots)), place[order], angle[order]), axis))
            if slope < min(_NEGATED, -2.5 * error):
                yield sign
