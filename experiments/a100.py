"""Compile hy2jax's programs for an NVIDIA A100, on a machine that has none, and hold them to bounds.

Run it through .ci/a100, which installs the compiler. Each job runs as a user would call it, with the runtime taking
itself for a card's: every program is compiled instead of run, and gives ones. Jobs may be named as arguments.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import a100_compiler
import jax
import numpy as np
from setting import table

import hy2jax
from hy2jax.execution import runtime
from hy2jax.execution.runtime import Runtime, choose_runtime, enable_compilation_cache
from hy2jax.fit.evidence import KINDS
from hy2jax.fit.solve.solver import Solver
from hy2jax.fit.solve.terms import Term
from hy2jax.granule.rows import WIDTH, blocks, row_bounds

MOST_SPILL_BYTES = 1000
MOST_MEGABYTES = 2000
MOST_PADDING = 0.15
# Every step works on many pulses: one for each parameter, for 256 patches, or for a pass of an iteration.
MOST_LOOP_STEPS = {"sensitivity": 100, "budget": 30, "steps": 16, "collocations": 32}  # and elsewhere, none
ORBIT_PULSES, PULSE_RATE = 1_134_181, 181
ROOT = Path(__file__).parent.parent
GRANULE = ROOT / "tests" / "data" / "coast_l1a.nc"
TRANSPONDERS = ROOT / "calibration" / "transponders.geojson"
FOUND = {}  # by job and program


@contextmanager
def on_a_card(job, card=0):
    """Within the block, programs are compiled for this one of four cards, once for each signature."""
    compile_as_usual = Runtime.compile

    def compile_only(own, function, **static):
        with patch.object(runtime, "_platform", lambda _: "cuda"):
            program = compile_as_usual(own, function, **static)

        def ones(*arguments):
            signature = function, repr((static, jax.tree.map(jax.typeof, arguments)))
            if signature not in FOUND:
                FOUND[signature] = job, function.__name__.strip("_"), a100_compiler.compiled(program, arguments, card)
            return jax.tree.map(lambda out: np.ones(out.shape, out.dtype), program.trace(*arguments).out_info)

        return ones

    with (
        patch.object(Runtime, "compile", compile_only),
        patch.object(Runtime, "on_cpu", False),
        patch.object(Runtime, "stream", lambda own, work, items: map(own.scope()(work), items)),  # one log at a time
    ):
        yield


def command(job, function, *given, card=0, **options):
    with on_a_card(job, card):
        function(*given, **options)


class Gathered(Exception):
    """Stops a fit when its solver is about to start."""


def evidence(kinds, fit, *given, **options):
    """Gather and arrange a fit's samples on the CPU, and linearise these kinds of them on a card."""

    def linearise(solver, samples, *_):
        for kind in kinds:
            arranged, problem = KINDS[kind].arrange(solver.problem, samples[kind]), solver.problem
            ready = replace(KINDS[kind], arrange=lambda *_, arranged=arranged: arranged)
            with patch.dict(KINDS, {kind: ready}), on_a_card(kind):
                term = Term(problem, kind, samples[kind])
                term.blocks(term.linearise(problem.start, term.first_learnt), np.zeros(1, int), np.ones(1), 0)
        raise Gathered

    with patch.object(Solver, "find_the_way", linearise), suppress(Gathered):
        fit(*given, **options)


@cache
def scene():
    return hy2jax.Scene(targets=[TRANSPONDERS, "rainforest"])


def pointing():
    granule = hy2jax.simulate(duration_s=300, over=(18.6, 110.0), scene=scene())
    evidence(["coast", "echo"], hy2jax.fit_pointing, granule)
    evidence(["ground"], hy2jax.fit_pointing, granule, attitude_history=60)
    evidence(["transponders"], hy2jax.fit_gain, granule, targets=TRANSPONDERS)
    sea = hy2jax.simulate(duration_s=300, over=(-40, -130), scene=scene())
    measured = sea.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", hy2jax.process(sea).sigma0.values))
    evidence(["steps"], hy2jax.fit_pointing, measured.assign_attrs(sigma0_from="summed slices"), method="echo")
    winds = scene().winds(*sea.time.values[[0, -1]])
    evidence(["ocean"], hy2jax.fit_gain, sea, winds=winds, gmf=hy2jax.simple_gmf())


def gain():
    granule = hy2jax.simulate(duration_s=200, over=(-4.0, -67.5), scene=scene())
    evidence(["regions"], hy2jax.fit_gain, granule)
    later = hy2jax.process(granule).assign_attrs(platform="HY-2B")
    later = later.assign_coords(time=later.time + np.timedelta64(10, "m"))
    evidence(["collocations"], hy2jax.fit_gain, granule, against=later)


def crowded(x):
    """A kernel that must spill: every term is needed again after the last, and a thread has 255 registers."""
    terms = [x]
    for _ in range(160):
        terms.append(terms[-1] * terms[-1] + x)
    total = terms[-1]
    for term in reversed(terms):
        total = total * total + term
    return jax.lax.fori_loop(0, 7, lambda _, value: value / value.sum(), total)


def self_check():
    """The bounds mean something only while spills and loops can be read from this version's output."""
    with jax.enable_x64(True):
        found = a100_compiler.compiled(jax.jit(crowded), (np.ones(65_536),))
    if not found.spill_bytes or found.loop_steps != 7:
        raise SystemExit(f"a spill and a loop of 7 steps were not seen: {found}")


TERRAIN = {"slices": True, "surface": "earth"}
JOBS = {  # the longest first
    "pointing": pointing,
    "gain": gain,
    "simulate": partial(command, "simulate", hy2jax.simulate, duration_s=20, over=(12, 122)),
    "slices": partial(command, "process, slices and terrain", hy2jax.process, GRANULE, **TERRAIN),
    "slices32": partial(command, "the same in float32", hy2jax.process, GRANULE, precision="float32", **TERRAIN),
    "sensitivity": partial(command, "sensitivity", hy2jax.sensitivity, GRANULE),
    "budget": partial(command, "budget", hy2jax.budget, GRANULE),
    "process": partial(command, "process, compact, on the fourth card", hy2jax.process, GRANULE, compact=True, card=3),
    "process32": partial(command, "process, float32", hy2jax.process, GRANULE, precision="float32"),
    "self-check": self_check,
}


def run(name):
    """Return the programs that this job was the first in its process to need."""
    warnings.simplefilter("ignore", hy2jax.Hy2jaxWarning)
    enable_compilation_cache()
    before = len(FOUND)
    JOBS[name]()
    return list(FOUND.values())[before:]


def padding(cards):
    """The share of an orbit that is computed in vain, and the blocks that each card takes."""
    with patch.object(jax, "local_devices", lambda backend=None: a100_compiler.cards()[:cards]):
        own = choose_runtime("gpu")
    count = len(list(blocks(row_bounds(np.arange(ORBIT_PULSES) / PULSE_RATE, 1.0), own.rows)))
    takers = [own.on_one(number).devices[0].id for number in range(count)]
    return count * own.rows * WIDTH / ORBIT_PULSES - 1, np.bincount(takers, minlength=cards).tolist()


def faults_of(job, program, found):
    bounds = {"spill_bytes": MOST_SPILL_BYTES, "loop_steps": MOST_LOOP_STEPS.get(job, 0), "megabytes": MOST_MEGABYTES}
    return [f"{job}, {program}: {name} is over {most}" for name, most in bounds.items() if getattr(found, name) > most]


if __name__ == "__main__":
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        rows = [row for found in pool.map(run, sys.argv[1:] or JOBS) for row in found]
    table(
        ["job", "program", "kernels", "worst spill, bytes", "loop steps", "MB"],
        [[job, program, *(f"{value:.0f}" for value in found)] for job, program, found in rows],
    )
    faults = [fault for row in rows for fault in faults_of(*row)]
    if not sys.argv[1:]:
        faults += [f"the evidence '{kind}' was not compiled" for kind in KINDS.keys() - {row[0] for row in rows}]
    for cards in (1, 4):
        wasted, shares = padding(cards)
        print(f"\nOn {cards} card(s), padding adds {wasted:.1%} to an orbit, and they take {shares} blocks.")
        if wasted > MOST_PADDING or max(shares) - min(shares) > 1:
            faults.append(f"on {cards} card(s), the padding is over {MOST_PADDING:.0%} or the blocks are uneven")
    sys.exit("\n".join(faults) or None)
