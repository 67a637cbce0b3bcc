"""The speed and memory of `budget` and `sensitivity`, against `process` on simulated orbits."""

import os
import tempfile
from functools import partial

import numpy as np
from command_cost import usage
from setting import options, table

import hy2jax
from hy2jax.execution.runtime import enable_compilation_cache
from hy2jax.execution.timing import timed

ROUNDS, DRAWS = 5, 65_536


def warm_rates(granule, device):
    """The calls take turns, from dataset to dataset, and the median counts."""
    budget = partial(hy2jax.budget, granule, device=device)
    jobs = {
        "`process`": partial(hy2jax.process, granule, device=device),
        "`budget`": budget,
        "`budget`, ten times the draws": partial(budget, draws=10 * DRAWS),
        "`budget`, three angles": partial(budget, uncertainty={"roll_deg": 0.1, "pitch_deg": 0.1, "look_deg": 0.1}),
        "`budget`, a sea": partial(budget, wind=7),
    }
    counts = [job().attrs.get("pulse_evaluations", granule.sizes["pulse"]) for job in jobs.values()]
    seconds = np.median([[timed(job).wall for job in jobs.values()] for _ in range(ROUNDS)], axis=0)
    rates = counts / seconds
    rows = [
        [name, *(f"{x:.2f}" for x in row)]
        for name, *row in zip(jobs, seconds, rates / 1e6, rates / rates[0], strict=True)
    ]
    table(["warm", "seconds", "million pulses or evaluations/s", "x `process`"], rows)


def commands(orbit, three, folder, device):
    """Each command's first run has an empty cache."""
    own = {
        "`process`, one orbit": ["process", orbit],
        "`budget`, one orbit": ["budget", orbit],
        "the same, ten times the draws": ["budget", orbit, "--draws", 10 * DRAWS],
        "the same, a hundred times": ["budget", orbit, "--draws", 100 * DRAWS],
        "`budget`, no granule": ["budget", "--instrument", "HY-2A"],
        "`process`, three orbits": ["process", three],
        "`sensitivity`, three orbits": ["sensitivity", three],
    }
    found = {}
    for name, words in own.items():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            os.environ["HY2JAX_CACHE"] = scratch
            words = ["-m", "hy2jax", *words, *(["--device", device] if device else [])]
            cold, warm = (usage(*words, "-o", f"{scratch}/{number}.nc") for number in range(2))
        found[name] = [cold[0], warm[0], cold[2], warm[2]]
    first = next(iter(found.values()))[0]
    rows = [[name, *(f"{x:.2f}" for x in (row[0], row[0] / first, *row[1:]))] for name, row in found.items()]
    table(["command", "cold seconds", "x the first", "warm seconds", "cold peak GB", "warm peak GB"], rows)


if __name__ == "__main__":
    given = options(__doc__, takes_orbit=True)
    enable_compilation_cache()
    if not (three := given.output / "three_orbits.nc").exists():
        hy2jax.simulate("HY-2A", orbits=3).to_netcdf(three.with_suffix(".part"))
        three.with_suffix(".part").replace(three)
    warm_rates(hy2jax.open_level1a(given.orbit), given.device)
    commands(given.orbit, three, given.output, given.device)
