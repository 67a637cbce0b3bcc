"""Jobs that share a folder or a cache, and jobs that are interrupted."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest
from support import DATA

from hy2jax.execution.cache import remove_damaged_code
from hy2jax.io.atomic import atomic_path, write_text


def test_two_jobs_that_write_one_output_both_succeed(tmp_path):
    elsewhere = [tmp_path / f".a.txt.otherhost-1-{age}.part" for age in ("fresh", "old")]
    for path in elsewhere:
        path.touch()
    os.utime(elsewhere[1], (0, 0))
    with atomic_path(tmp_path / "a.txt") as slower:
        slower.write_text("slower")
        write_text(tmp_path / "a.txt", "quicker")
    assert (tmp_path / "a.txt").read_text() == "slower"
    assert sorted(tmp_path.iterdir()) == [elsewhere[0], tmp_path / "a.txt"]


def test_compiled_code_that_is_cut_short_is_removed_and_the_rest_stays(tmp_path):
    jax.jit(lambda x: x + 1)(1.0)
    entry = min(Path(jax.config.jax_compilation_cache_dir).glob("*-cache"), key=lambda path: path.stat().st_size)
    for name in ("whole-cache", "cut-cache"):
        shutil.copy(entry, tmp_path / name)
    remove_damaged_code(tmp_path)
    assert len(list(tmp_path.glob("*-cache"))) == 2
    os.truncate(tmp_path / "cut-cache", entry.stat().st_size // 2)
    remove_damaged_code(tmp_path)
    assert list(tmp_path.glob("*-cache")) == [tmp_path / "whole-cache"]


@pytest.mark.slow
def test_an_interrupt_with_workers_is_one_line(tmp_path):
    for number in range(60):
        shutil.copy(DATA / "uniform_l1a.nc", tmp_path / f"{number}.nc")
    script = "import signal, hy2jax.cli; signal.signal(signal.SIGINT, signal.default_int_handler); hy2jax.cli.main()"
    command = [sys.executable, "-c", script, "process", tmp_path, "-o", tmp_path / "out", "--workers", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as job:
        while len(list(tmp_path.glob("out/*.nc"))) < 6 and job.poll() is None:
            time.sleep(0.01)
        os.killpg(job.pid, signal.SIGINT)  # as a terminal does, to the group that was started above
        said = job.communicate(timeout=120)[1].splitlines()
    assert job.returncode == 130
    assert [line for line in said if not line.startswith(("progress:", "note:"))] == [said[-1]]
    assert said[-1].startswith("interrupted")
    assert any(line.startswith("note: cells on land") for line in said)  # which arose in a worker
