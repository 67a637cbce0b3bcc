"""Many granules: reruns, bad files, kills, a full disk, and Dask on loopback."""

import bz2
import gzip
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from support import DATA, run

import hy2jax
from hy2jax.level1b import fingerprint


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "轨道 in").mkdir()
    for name in ("a_l1a.nc", "b.nc"):
        shutil.copy(DATA / "uniform_l1a.nc", tmp_path / "轨道 in" / name)
    return tmp_path / "轨道 in"


def test_a_rerun_skips_only_what_is_finished_with_the_same_inputs_and_settings(capsys, tmp_path, folder, uniform):
    def summary(*more):
        status, out, _ = run(capsys, "process", folder, "-o", tmp_path / "out", *more)
        assert status == 0
        return out.splitlines()[-1]

    assert summary() == "2 written, 0 skipped as finished, 0 failed"
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a_l1b.nc", "b_l1b.nc"]
    assert summary().startswith("0 written, 2 skipped")
    uniform.isel(pulse=slice(960)).to_netcdf(folder / "b.nc")
    assert summary().startswith("1 written, 1 skipped")
    os.truncate(tmp_path / "out" / "a_l1b.nc", 50_000)
    assert summary().startswith("1 written, 1 skipped")
    for text in ("roll_deg = 0.1", "roll_deg = 0.2"):
        (tmp_path / "fit.toml").write_text(text)
        assert summary("--corrections", tmp_path / "fit.toml").startswith("2 written")
    assert summary("--corrections", tmp_path / "fit.toml", "--overwrite").startswith("2 written")


def test_outputs_beside_their_inputs_are_not_taken_for_inputs(folder):
    assert len(hy2jax.process_files(folder, folder).written) == 2
    again = hy2jax.process_files(folder / "*.nc", folder)
    assert (len(again.skipped), again.failed) == (2, {})


def test_an_input_is_never_overwritten(capsys, tmp_path, folder):
    (tmp_path / "link.nc").symlink_to(folder / "b.nc")
    shutil.copy(folder / "b.nc", folder / "b_l1b.nc")
    for arguments in (
        ["process", folder / "b.nc", "-o", tmp_path / "link.nc"],
        ["process", folder, "-o", folder],
        ["sensitivity", folder / "b.nc", "-o", folder / "b.nc"],
        ["fit-pointing", folder, "-o", folder / "b.nc"],
    ):
        status, _, error = run(capsys, *arguments)
        assert status == 1
        assert "never overwritten" in error
    assert (
        (folder / "b.nc").read_bytes() == (folder / "b_l1b.nc").read_bytes() == (DATA / "uniform_l1a.nc").read_bytes()
    )


def test_two_inputs_of_one_name_are_refused(tmp_path, folder):
    shutil.copy(folder / "b.nc", tmp_path)
    with pytest.raises(hy2jax.InputError, match="as would"):
        hy2jax.process_files([folder, tmp_path / "b.nc"], tmp_path / "out")


def test_a_full_disk_leaves_nothing(tmp_path, folder):
    script = (
        "import resource, signal, sys, hy2jax, hy2jax.cli, hy2jax.execution.runtime\n"
        "hy2jax.execution.runtime.enable_compilation_cache(); hy2jax.process(sys.argv[2])\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN); resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))\n"
        "hy2jax.cli.main()\n"
    )
    command = [sys.executable, "-c", script, "process", folder / "b.nc", "-o", tmp_path / "out"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert "b_l1b.nc: cannot be written" in result.stderr
    assert "Traceback" not in result.stderr
    assert not list((tmp_path / "out").iterdir())


def test_a_kill_leaves_nothing_that_looks_finished_and_a_rerun_tidies_up(tmp_path, folder):
    script = "import os, sys, hy2jax, hy2jax.execution.runtime\nhy2jax.execution.runtime.enable_compilation_cache()\n"
    script += "hy2jax.process_files(*sys.argv[1:], progress=lambda *_: os.kill(os.getpid(), 9))"
    assert subprocess.run([sys.executable, "-c", script, folder / "b.nc", tmp_path / "out"]).returncode == -9
    assert [path.suffix for path in (tmp_path / "out").iterdir()] == [".part"]
    hy2jax.process_files(folder / "b.nc", tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["b_l1b.nc"]


@pytest.mark.slow
def test_thirty_granules_on_a_real_scheduler_with_a_worker_killed_midway(tmp_path, steady):
    inputs = tmp_path / "in"
    inputs.mkdir()
    for number, length in enumerate(np.linspace(300, 18_000, 30).astype(int)):
        steady.isel(pulse=slice(length)).to_netcdf(inputs / f"{number:02}.nc")
    (inputs / "cut.nc").write_bytes((inputs / "29.nc").read_bytes()[:400_000])
    serial = hy2jax.process_files(inputs, tmp_path / "serial")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        command = [
            sys.executable,
            "-m",
            "hy2jax",
            "process",
            inputs,
            "-o",
            tmp_path / "dask",
            "--scheduler",
            cluster.scheduler_address,
        ]
        with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as job:
            while (finished := len(list(tmp_path.glob("dask/*.nc")))) < 5 and job.poll() is None:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
            out, error = job.communicate(timeout=300)
    assert 5 <= finished < 30
    assert job.returncode == 1
    assert "cut.nc: cannot be read" in error
    assert "1 failed" in out
    assert len(serial.written) == len(list(tmp_path.glob("dask/*.nc"))) == 30
    for path in serial.written:
        xr.testing.assert_equal(xr.load_dataset(path), xr.load_dataset(tmp_path / "dask" / path.name))


@pytest.mark.slow
def test_local_workers_gather_the_same_fit(tmp_path, coastal_pass):
    for name, part in (("a.nc", slice(40_000)), ("b.nc", slice(40_000, None))):
        coastal_pass.isel(pulse=part).to_netcdf(tmp_path / name)
    (tmp_path / "c.nc").write_text("not a granule")
    with pytest.warns(hy2jax.Hy2jaxWarning, match="echo-only|c.nc|cannot separate|barely separated"):
        serial, parallel = (hy2jax.fit_pointing(tmp_path, method="echo", workers=workers) for workers in (None, 2))
    np.testing.assert_allclose(parallel.values, serial.values, atol=1e-9)
    assert len(parallel.failures) == 1
    assert len(parallel.granules) == 2


def test_compressed_granules_are_read_and_all_else_in_the_folder_is_named(capsys, tmp_path, folder):
    raw = (folder / "b.nc").read_bytes()
    for name, content in (("c.nc.gz", gzip.compress(raw)), ("d_l1a.nc.bz2", bz2.compress(raw)), ("e.0001", raw)):
        (folder / name).write_bytes(content)
    (folder / "notes.txt").write_text("no granule")
    status, out, _ = run(capsys, "process", folder, "-o", tmp_path / "out")
    assert (status, out.splitlines()[-1]) == (0, "5 written, 0 skipped as finished, 0 failed")
    assert "notes.txt: left out, for it is no netCDF or HDF file" in out
    for name in ("a", "b", "c", "d", "e.0001"):
        assert f"{name}_l1b.nc: 95.8 % of 3,840 pulses usable (160 not_an_echo)" in out


def test_a_granule_with_no_usable_pulse_is_a_failure(capsys, tmp_path, uniform):
    uniform.assign(beam=uniform.beam + 5).to_netcdf(tmp_path / "a.nc")
    status, out, error = run(capsys, "process", tmp_path / "a.nc", "-o", tmp_path / "out")
    assert (status, out) == (1, "0 written, 0 skipped as finished, 1 failed\n")
    assert "a.nc: has no usable pulse" in error
    assert "3,840 bad_beam" in error
    assert not list((tmp_path / "out").iterdir())


def test_a_change_to_a_file_that_the_granule_names_changes_the_fingerprint(tmp_path, folder):
    def digest():
        return fingerprint.of_granule(b"", folder / "b.nc", attrs)

    attrs = {"hy2jax_instrument": '[[beams]]\npattern = "pattern.csv"', "surface": "heights.nc"}
    seen = [digest()]
    for name, text in (("pattern.csv", "1"), ("pattern.csv", "2"), ("heights.nc", "1"), ("heights.nc", "2")):
        (folder / name).write_text(text)
        seen.append(digest())
    assert len(set(seen)) == 5
    assert digest() == seen[-1]


def test_a_rerun_with_no_usable_pulse_keeps_the_earlier_product(tmp_path):
    output = tmp_path / "l1b.nc"
    hy2jax.process_files(DATA / "uniform_l1a.nc", output)
    before = output.read_bytes()
    batch = hy2jax.process_files(DATA / "uniform_l1a.nc", output, corrections={"pitch_deg": 180})
    assert "no usable pulse" in str(*batch.failed.values())
    assert output.read_bytes() == before
    assert list(tmp_path.iterdir()) == [output]
