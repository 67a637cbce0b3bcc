"""Nothing that a user says to a command is dropped, and `~` is the home folder everywhere."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr
from support import DATA, distance, run

import hy2jax
from hy2jax.cli import app
from hy2jax.io.config.targets import load_targets
from hy2jax.io.config.uncertainty import stated_uncertainty
from hy2jax.io.earth.gmf import beam_tables

COMMANDS = typer.main.get_command(app).commands
STORED = DATA / "version2"
HY2A = hy2jax.load_instrument("HY-2A")


def parsed(name, *words):
    """What the command's function would be given for these words, and stand-ins for whatever else it requires."""
    needed = [own for own in COMMANDS[name].params if own.required and not set(own.opts) & set(words)]
    more = [word for own in needed for word in ([own.opts[0], "a"] if own.param_type_name == "option" else ["a"])]
    return COMMANDS[name].make_context(name, [*more, *words]).params


def options_of(name):
    return [own for own in COMMANDS[name].params if own.param_type_name == "option"]


@pytest.mark.parametrize("name", COMMANDS)
def test_an_option_given_twice_is_kept_twice_or_refused(name):
    for option in options_of(name):
        first, last = option.opts[0], option.opts[-1]
        if option.multiple:
            assert list(map(str, parsed(name, first, "0", last, "1")[option.name])) == ["0", "1"]
            continue
        assert parsed(name, *[first, *([] if option.is_flag else ["1"])] * 2)[option.name]  # which drops nothing
        if option.secondary_opts or not option.is_flag:
            words = [first, *option.secondary_opts] if option.is_flag else [last, "0", first, "1"]
            with pytest.raises(hy2jax.InputError, match=f"^{first}: is given twice"):
                parsed(name, *words)
    with pytest.raises(hy2jax.InputError, match="given twice, as a and b"):
        parsed("process", "--model=a", "--slices", "--model=b")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_path_of_every_command_expands_a_tilde(monkeypatch, tmp_path, name):
    monkeypatch.setenv("HOME", str(tmp_path))
    paths = [own for own in COMMANDS[name].params if any(word in str(own.metavar) for word in ("FILE", "FOLDER", "L1"))]
    assert paths or name == "check-device"
    for own in paths:
        words = [own.opts[0], "~/x"] if own.param_type_name == "option" else ["~/x"]
        found = COMMANDS[name].make_context(name, words, resilient_parsing=True).params[own.name]
        assert [Path(item) for item in np.ravel(found)] == [tmp_path / "x"], own.name


@pytest.fixture
def home(monkeypatch, tmp_path):
    """A home folder with the stored files in it, and an empty working folder."""
    shutil.copytree(STORED, tmp_path / "home")
    (tmp_path / "work").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    yield tmp_path / "home"
    assert not list(Path().iterdir())


def test_python_reads_and_writes_under_a_tilde(home):
    inputs = "~/level1a.nc", "~/instrument.toml", "~/corrections.toml"
    hy2jax.process_file(inputs[0], "~/out.nc", *inputs[1:], ephemeris=inputs[0])
    assert hy2jax.location_difference("~/out.nc", "~/level1b.nc") < 0.01
    assert hy2jax.process_files(inputs[0], "~/l1b", *inputs[1:]).written == [home / "l1b" / "level1a_l1b.nc"]
    (home / "corrections.toml").write_text("roll_deg = 0.1")
    assert hy2jax.process_files(inputs[0], "~/l1b", *inputs[1:]).written  # since the file's content counts
    hy2jax.cells("~/out.nc", "~/out.bufr", max_land=1)
    assert hy2jax.info("~/out.bufr")["pulses"] == hy2jax.info("~/cells.nc")["pulses"]
    for output in ("~/level1a.nc", home / "level1a.nc"):
        with pytest.raises(hy2jax.InputError, match="never overwritten"):
            hy2jax.process_file(inputs[0], output)


@pytest.mark.parametrize("option", ["ephemeris", "attitude", "attenuation", "land_mask", "surface", "uncertainty"])
def test_each_further_input_is_found_under_a_tilde(home, option):
    (home / "empty.nc").touch()
    with pytest.raises(hy2jax.InputError, match="is empty|states no uncertainty"):
        hy2jax.process("~/level1a.nc", **{option: "~/empty.nc"})


def test_targets_and_tables_are_found_under_a_tilde_and_none_is_dropped(home):
    for name in ("hh.dat", "hh2.dat", "vv.dat", "t.json"):
        (home / name).write_text("[]")
    with pytest.raises(hy2jax.InputError, match="must hold a GeoJSON Feature"):
        load_targets("~/t.json", HY2A)
    assert len(load_targets(["amazon", "amazon"], HY2A)) == 1
    with pytest.raises(hy2jax.InputError, match="hh.dat: is not a KNMI table"):
        beam_tables(["HH=~/hh.dat", "~/vv.dat"], HY2A)
    with pytest.raises(hy2jax.InputError, match="hh2.dat: is a second HH table"):
        beam_tables("~", HY2A)


def test_corrections_given_twice_are_combined(capsys, tmp_path):
    (tmp_path / "pointing.toml").write_text("roll_deg = 0.1\n[covariance]\nparameters=['roll_deg']\nmatrix=[[4.0]]")
    files = [tmp_path / "pointing.toml", STORED / "corrections.toml"]
    given = [word for file in files for word in ("--corrections", file)]
    assert run(capsys, "process", STORED / "level1a.nc", *given, "-o", tmp_path / "b.nc")[0] == 0
    gain_db = hy2jax.load_corrections(files[1]).gain_db
    both = hy2jax.process(STORED / "level1a.nc", corrections={"roll_deg": 0.1, "gain_db": gain_db})
    product = xr.load_dataset(tmp_path / "b.nc")
    assert distance(product, both).max() < 1e-6 < 1000 < distance(product, xr.load_dataset(STORED / "level1b.nc")).min()
    np.testing.assert_allclose(product.sigma0, both.sigma0)
    errors = stated_uncertainty(files)
    assert (errors.labels, errors.covariance[0].tolist()) == (("roll_deg", "gain_db[0]", "gain_db[1]"), [4, 0, 0])
    with pytest.raises(hy2jax.InputError, match=r"corrections: sets 'roll_deg', as does .*pointing.toml"):
        hy2jax.load_corrections([files[0], {"roll_deg": 0.2}])
    with pytest.raises(hy2jax.InputError, match="never overwritten"):
        hy2jax.process_file(STORED / "level1a.nc", files[0], corrections=files)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--sweep", "roll_deg=0:1:2", "--sweep", "roll_deg=1:2:2"], "given twice for one key"),
        (["--sweep", "roll_deg=0:1:2", "--parameters", "yaw_deg"], "has no use for --parameters"),
        (["--parameters", "roll_deg", "--parameters", "yaw_deg"], "join the values with commas"),
        (["--surface-datum", "geoid"], "is only for a grid of heights"),
    ],
)
def test_words_that_would_be_ignored_are_refused(capsys, tmp_path, words, message):
    status, _, error = run(capsys, "sensitivity", STORED / "level1a.nc", *words, "-o", tmp_path / "a.nc")
    assert (status, message in error) == (1, True)


@pytest.mark.parametrize("words", [[], ["process"], ["simulate"]])
def test_the_help_shows_no_python_types(capsys, words):
    out = run(capsys, *words, "--help")[1]
    assert "help" in out and "<" not in out
