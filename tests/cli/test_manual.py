"""The README, the manual and the help's examples: their commands and code run, and their tables are current."""

import contextlib
import importlib
import io
import operator
import re
import runpy
import shlex
import shutil
import sys
import textwrap
import tomllib
from pathlib import Path

import corrections_table
import jax
import manual_files
import numpy as np
import pytest
import typer
import xarray as xr
from make_agency_file import write_quikscat_layout
from matplotlib.image import imread
from support import ROOT, SSMI_SOURCE, run, shared

import hy2jax
from hy2jax.cli import app, main
from hy2jax.fit.demo import hidden_values

COMMANDS = typer.main.get_command(app).commands
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
HELP = "the help"
# Of these, hy2jax's own are still parsed, and a script must exist.
NOT_RUN = {
    "installs": r"^(python3 -m venv|pip install)",
    "the checks that .ci/run runs": r"^(pytest|ruff|mypy|lint-imports|mkdocs|bash \.ci/a100)\b",
    "a remote scheduler": r"^dask |--scheduler",
    "what test_check_device.py runs": r"^hy2jax check-device",
    "what test_against.py runs": r"--against (?!metop)|hy2b_l1",
    "what test_faults.py runs": r"--free auto|--attitude-history",
    "a GPU": r"--device gpu",
    "long campaigns and benchmarks": r"^python (calibration|experiments)/",
}
TESTED_ELSEWHERE = ["docs/losses.md"]


def blocks_of(page):
    """Each fenced block's language and text, in order."""
    if page == HELP:
        return [("sh", re.search(r"Example: `?([^`\n]*)", item.epilog or item.help)[1]) for item in COMMANDS.values()]
    found = re.findall(r"(?ms)^ *```(\w*)\n(.*?)^ *```", (ROOT / page).read_text(encoding="utf-8"))
    return [(language, textwrap.dedent(text)) for language, text in found]


def commands_in(language, text):
    """Each command's words. Plain text may show output too, so only its calls of hy2jax count."""
    for line in text.replace("\\\n", " ").splitlines() if language in ("sh", "text") else ():
        if language == "sh" or line.startswith("hy2jax "):
            for part in re.sub(r"(^|\s)#.*", "", line).split("&&"):
                if words := shlex.split(part.replace(".venv/bin/", "")):
                    yield words


def can_run(words):
    return not any(re.search(pattern, " ".join(words)) for pattern in NOT_RUN.values())


def run_page(page, capsys, monkeypatch):
    """What the page's commands printed, and the names that its code defined."""
    printed, names = "", {}
    for language, text in blocks_of(page):
        if language == "python":
            exec(text, names)
        for program, *arguments in filter(can_run, commands_in(language, text)):
            if program == "mkdir":
                Path(arguments[-1]).mkdir(exist_ok=True)
            elif program == "python":
                monkeypatch.setattr(sys, "argv", arguments)
                runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
            elif arguments not in (["demo"], ["demo", "-o", "demo"]):  # which the folder was made by
                status, out, error = run(capsys, *arguments)
                assert (program, status) == ("hy2jax", 0), f"{shlex.join(arguments)}\n{error}"
                printed += out
    return printed, names


def metres(pattern, text):
    return [int(found.replace(",", "")) for found in re.findall(pattern.replace("N", r"([\d,]+)"), text)]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """A folder with the demo's output and the files that the manual names; and what the demo printed."""
    folder, out, error = tmp_path_factory.mktemp("manual"), io.StringIO(), io.StringIO()
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(error),
        pytest.raises(SystemExit) as stop,
    ):
        main(["demo"])
    assert not stop.value.code, error.getvalue()
    manual_files.add_to_demo(folder)
    return folder, out.getvalue(), error.getvalue()


@pytest.fixture
def scratch(demo, tmp_path, monkeypatch):
    shutil.copytree(demo[0], tmp_path / "scratch")
    monkeypatch.chdir(tmp_path / "scratch")
    yield
    jax.config.update("jax_enable_x64", False)  # which a page's code may have turned on
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(tmp_path / "scratch")


@pytest.mark.slow
def test_the_demo_and_the_commands_that_it_suggests(demo, scratch, capsys):
    _, out, error = demo
    assert metres("N m after", out)[0] < 1000 < 10_000 < metres("N m rms before", out)[0]
    assert "Verdict: consistent" in out
    assert re.findall(r"(?m)^\[(\d)/5\]", error) == list("12345")
    for label, truth in hidden_values().items():
        found, deviation, shown = map(float, re.search(rf"(?m)^{re.escape(label)} (.*)", out)[1].split())
        assert shown == truth
        assert abs(found - truth) < 4 * deviation
    assert imread("demo/hainan.png")[..., :3].std() > 0.2
    suggested = out.partition("Then try:\n")[2].splitlines()
    assert {run(capsys, *shlex.split(line)[1:])[0] for line in suggested} == {0}


def check_tutorial(printed, _):
    before, after = metres("Systematic error: N m", printed)
    assert after < 2500 < 7000 < before
    assert 50 < xr.load_dataset("output/after.nc").position_uncertainty.median() < 1500


def check_ssmi(printed, _):
    before, after = metres("Systematic error: N m", printed)
    assert after < before / 2
    budget, fit = xr.load_dataset("ssmi_budget.nc"), tomllib.loads(Path("ssmi.toml").read_text(encoding="utf-8"))
    linear = hy2jax.process("ssmi_l1a.nc", corrections="ssmi.toml", uncertainty="ssmi.toml").position_uncertainty
    assert float(budget.position_rms_m[0]) == pytest.approx(float(np.sqrt((linear**2).mean())), rel=0.01)
    assert budget.parameter.values.tolist() == fit["covariance"]["parameters"] and budget.tolerances == "correlated"
    assert 150 < xr.load_dataset("ssmi_map.nc").signal.median() < 300


def check_smmr(printed, _):
    before, after = metres("Systematic error: N m", printed)
    assert after <= 4500 < 10_000 < before


def check_ascat(printed, _):
    assert 0.02 < 2 * np.mean(tomllib.loads(Path("b_against_a.toml").read_text(encoding="utf-8"))["gain_db"]) < 0.2
    assert "against incidence" in printed.splitlines()[-2] and imread("madagascar.png")[..., :3].std() > 0.1


def check_python(_, names):
    mean = hy2jax.process("granule.nc").sigma0.mean()
    assert np.asarray(names["gradient"].gain_db).sum() == pytest.approx(-0.2 * np.log(10) * float(mean), rel=0.01)


def check_design(_, names):
    swath, kp = names["design"](names["look_deg"])
    assert (names["look_deg"], swath, kp) == pytest.approx((46.5, 1580, 0.1), rel=0.005)
    assert (names["echo"].snr, names["by_instrument"].beams.look_deg[1]) == pytest.approx((0.49, 1.4), rel=0.02)
    assert names["found"].sigma0_rms_db.values == pytest.approx([0.18, 0.28], abs=0.005)
    assert float(names["found"].tolerance_factor) == pytest.approx(0.45, abs=0.005)


CHECKS = {
    "docs/design.md": check_design,
    "docs/tutorial.md": check_tutorial,
    "docs/ssmi.md": check_ssmi,
    "docs/smmr.md": check_smmr,
    "docs/ascat.md": check_ascat,
    "docs/python.md": check_python,
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in [*PAGES, HELP] if page not in TESTED_ELSEWHERE])
def test_the_commands_and_code_run(page, scratch, capsys, monkeypatch):
    if page == "docs/ssmi.md":
        shutil.copy(shared(SSMI_SOURCE), ".")
    if page == "docs/smmr.md":
        for file in shared("real/smmr").glob("gsx_*.nc"):
            shutil.copy(file, ".")
    if page == "docs/ascat.md":
        for file in shared("real/ascat").glob("M0*.bfr"):
            shutil.copy(file, ".")
    if page in (HELP, "docs/importing.md"):
        write_quikscat_layout("agency.h5", xr.load_dataset("granule.nc"))
    found = run_page(page, capsys, monkeypatch)
    if page in CHECKS:
        CHECKS[page](*found)


@pytest.mark.parametrize("page", [*PAGES, HELP])
def test_the_commands_parse_and_the_scripts_exist(page):
    for program, *arguments in (words for block in blocks_of(page) for words in commands_in(*block)):
        if program == "hy2jax" and arguments != ["--help"]:
            own = arguments[1 : arguments.index(">") if ">" in arguments else None]
            COMMANDS[arguments[0]].make_context(arguments[0], own)
    text = "" if page == HELP else (ROOT / page).read_text(encoding="utf-8")
    named = re.findall(r"\b(?:calibration|experiments|docs|tests|hy2jax)/[a-z\d_/]+\.py\b", text)
    assert [name for name in named if not (ROOT / name).is_file()] == []


def test_the_table_of_corrections_is_current():
    text = corrections_table.PAGE.read_text(encoding="utf-8")
    assert corrections_table.table() in text, "run python docs/corrections_table.py"
    assert corrections_table.current(text) == text


def test_each_of_the_papers_equations_has_a_function():
    rows = re.findall(
        r"(?m)^\| (?:Eqs?\. ([\d-]+)|Section .*?) \|.*\| (`.*`) \|", (ROOT / "docs/equations.md").read_text("utf-8")
    )
    spans = [list(map(int, numbers.split("-"))) for numbers, _ in rows if numbers]
    assert [number for span in spans for number in range(span[0], span[-1] + 1)] == list(range(1, 17))
    for _, functions in rows:
        for module, name in re.findall(r"`(\w+)\.([\w.]+)`", functions):
            found = operator.attrgetter(name)(importlib.import_module(f"hy2jax.model.{module}"))
            assert callable(found) or isinstance(found, property)
