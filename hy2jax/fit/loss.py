"""A fit's loss as a pure JAX function, for a user's own optimiser or sampler."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError, warn
from hy2jax.fit.gather import gather
from hy2jax.fit.request import Request, request_of, rereadable
from hy2jax.fit.residuals import robust_weight, whitened_residuals
from hy2jax.fit.run import Solved, solved
from hy2jax.fit.solve.system import System
from hy2jax.fit.solve.terms import blocks_of
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.config.targets import TargetsLike
from hy2jax.io.earth.gmf import GmfLike
from hy2jax.level1b.inputs import Options
from hy2jax.model.corrections import KEYS, Corrections
from hy2jax.model.labels import Names

Loss = Callable[[Corrections], Array]
_LOST = 18.0  # the cost of a pulse that the corrections turn off the Earth, so that losing one never pays


def pointing_loss(
    granules: Any,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    free: Names | None = None,
    method: str | None = None,
    targets: TargetsLike | None = None,
    **options: Unpack[Options],
) -> Loss:
    """The loss that `fit_pointing` minimises: the negative log of the posterior, up to a constant.

    Making it runs that fit once, to learn the levels and weights, which are then held. The radar's reference ranges,
    chirp rate and beamwidths are fitted inside the loss and not read from its argument, unless `free` names them.

    Args:
        granules: One or more Level 1A datasets, files, folders or glob patterns.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, what the granules name.
        corrections: The centre of the prior.
        free: The keys that you mean to vary, as for `fit_pointing`.
        method: The evidence, as for `fit_pointing`.
        targets: GeoJSON files of transponders, as further evidence.
        **options: The `Options` of every function that reads a granule.

    Returns:
        A function from `Corrections` to a scalar, which `jax.jit`, `jax.grad` and `jax.hessian` accept. Call it in
        JAX's 64-bit mode.
    """
    return _loss(granules, request_of(False, instrument, corrections, free, options, method=method, targets=targets))


def gain_loss(
    granules: Any,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    free: Names | None = None,
    targets: TargetsLike | None = None,
    winds: netcdf.Source | None = None,
    gmf: GmfLike | None = None,
    wind_error: float | None = None,
    ocean_uncertainty_db: float = 0.1,
    against: Any = None,
    within: float = 60.0,
    method: str | None = None,
    **options: Unpack[Options],
) -> Loss:
    """The loss that `fit_gain` minimises, in the same form as `pointing_loss`.

    Args:
        granules: One or more Level 1A datasets, files, folders or glob patterns.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, what the granules name.
        corrections: The centre of the prior.
        free: The keys that you mean to vary; "gain_db" by default.
        targets: Reference targets, as for `fit_gain`.
        winds: Gridded 10 m winds, to use the ocean.
        gmf: The sea's model function, as for `fit_gain`.
        wind_error: The winds' error in each component, in m/s. By default it is estimated.
        ocean_uncertainty_db: How well the winds and the model function give the sea's mean.
        against: Another satellite's Level 1B, as datasets, files, folders or glob patterns. The fit is then relative
            to that satellite, and `targets` and `winds` become double differences.
        within: The most minutes between two pulses that are paired.
        method: The evidence for pointing, if `free` has pointing keys.
        **options: The `Options` of every function that reads a granule.

    Returns:
        A function from `Corrections` to a scalar. The references' own errors are in it, so its Hessian is honest.
    """
    ocean = {"winds": winds, "gmf": gmf, "wind_error": wind_error, "ocean_uncertainty_db": ocean_uncertainty_db}
    given = ocean | {"targets": targets, "against": against, "within": float(within)}
    return _loss(granules, request_of(True, instrument, corrections, free, options, method=method, **given))


def _loss(granules: Any, request: Request) -> Loss:
    if request.auto or request.attitude_history:
        raise InputError("free", "a loss takes the keys that you will vary, and neither 'auto' nor an attitude history")
    gathered = gather(rereadable(granules), request, None, None, None)
    done = solved(gathered, request)
    for caution in done.cautions:
        warn(gathered.name, caution)
    unknowns, solution = done.unknowns, done.solution
    blocks = blocks_of(solution.terms, solution.linearised, unknowns.columns, unknowns.priors)
    system, free = System(request.settings.runtime, blocks, len(unknowns.columns)), len(unknowns.free)
    # The nuisances and the shared errors enter linearly about the solution, so their best values have a closed form.
    weights, inner = [], []
    for number, block in enumerate(system.blocks):
        left, _, jacobian = system.on_host(number, solution.last_step)
        weights.append(np.sqrt(robust_weight(left, solution.terms[block.kind].evidence.robust)))
        inner.append(jacobian(np.arange(len(left)))[:, free:] * weights[-1][:, None])
    basis = np.linalg.inv(np.linalg.cholesky(sum(part.T @ part for part in inner) + np.eye(system.width - free)))
    inner = [part @ basis.T for part in inner]
    offset = basis @ np.pad(solution.x_scaled, (0, system.width - len(solution.x_scaled)))[free:]

    def loss(corrections: Corrections) -> Array:
        corrections = _with_nuisances(corrections, done)
        white, lost = zip(*(_residuals(done, kind, corrections) for kind in solution.terms), strict=True)
        weighted = [part * weight for part, weight in zip(sum(white, []), weights, strict=True)]
        pull = sum(part @ columns for part, columns in zip(weighted, inner, strict=True)) - offset
        squares = sum(part @ part for part in weighted) - pull @ pull
        return (squares + _prior(corrections, done)) / 2 + _LOST * sum(lost)

    return loss


def _residuals(done: Solved, kind: str, corrections: Corrections) -> tuple[list[Array], Array]:
    """Return one kind's whitened residuals under the solution's weights, and how many of its pulses are lost."""
    term, (earlier, observed, learnt) = done.solution.terms[kind], done.solution.linearised[kind]
    value, valid = term.forward.traced(corrections, learnt, term.evidence.held(earlier))
    value = jnp.where(valid[:, None], value, earlier.value)
    white = [whitened_residuals(part, value)[0][: len(term.sample)] for part in observed.outputs]
    return white, jnp.sum(~valid & (np.asarray(observed.outputs[0].scale) > 0))


def _with_nuisances(corrections: Corrections, done: Solved) -> Corrections:
    """Return the corrections with the fitted nuisances, and the reading of sigma0, in place of the argument's."""
    changed: dict[str, Any] = {key: jnp.asarray(getattr(corrections, key), float) for key in KEYS}
    if not changed["slice_gain_db"].size:
        changed["slice_gain_db"] = done.problem.start.slice_gain_db
    for key, index in done.unknowns.nuisance.items:
        fitted = getattr(done.solution.corrections, key)
        changed[key] = jnp.where(True if index is None else np.arange(len(fitted)) == index, fitted, changed[key])
    return replace(corrections, **changed, reading=done.solution.corrections.reading)


def _prior(corrections: Corrections, done: Solved) -> Array:
    """Return the squared distance from the start, in priors, of every key."""
    total = jnp.zeros(())
    names = np.array([key for key, _ in done.problem.every.items])
    for key, declared in KEYS.items():
        value, start = jnp.ravel(getattr(corrections, key)), np.ravel(getattr(done.problem.start, key))
        priors = done.unknowns.priors[names == key]
        if declared.shape in ("harmonics", "slices") and len(priors):
            size = max(len(value), len(start))
            value, start, priors = (
                jnp.pad(value, (0, size - len(value))),
                np.pad(start, (0, size - len(start))),
                priors[0],
            )
        total += jnp.sum(((value - start) / np.where(priors > 0, priors, np.inf)) ** 2)
    return total
