"""Real ASCAT, by commands alone: what comes back, Metop-B against Metop-A, and errors that are put in."""

import tomllib

import eccodes
import numpy as np
import pytest
import xarray as xr
from ascat import INJECTED, mispointed
from support import run, shared

import hy2jax

pytestmark = pytest.mark.slow


def views_in(path):
    """The three views of each cell, asked of ecCodes key by key."""
    names = ("latitude", "longitude", "backscatter", "radarIncidenceAngle", "ascatSigma0Usability")
    found = {name: [] for name in names}
    with path.open("rb") as file:
        while (message := eccodes.codes_bufr_new_from_file(file)) is not None:
            eccodes.codes_set(message, "unpack", 1)
            count = eccodes.codes_get(message, "numberOfSubsets")
            for name in names:
                keys = [f"#{1 if name.endswith('itude') else view}#{name}" for view in (1, 2, 3)]
                views = [np.broadcast_to(eccodes.codes_get_double_array(message, key), count) for key in keys]
                found[name].append(np.column_stack(views).ravel())
            eccodes.codes_release(message)
    views = {name: np.concatenate(parts) for name, parts in found.items()}
    there = np.maximum(views["backscatter"], views["radarIncidenceAngle"]) > -1e99
    return {name: values[there] for name, values in views.items()}


def fitted(capsys, *command):
    status, out, error = run(capsys, *command, "-o", "fit.toml")
    assert status == 0, error
    with open("fit.toml", "rb") as file:  # noqa: PTH123
        return tomllib.load(file), out


@pytest.fixture
def orbits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, pattern in (("a", "M02*"), ("b", "M01*")):
        assert run(capsys, "import", shared("real/ascat") / pattern, "--mapping", "ascat", "-o", f"{name}.nc")[0] == 0


def test_each_file_comes_back(tmp_path, capsys):
    folder = shared("real/ascat")
    status, _, error = run(capsys, "import", folder, "--mapping", "ascat", "-o", tmp_path / "l1a")
    assert (status, "warning" in error) == (0, False)
    status, _, error = run(capsys, "process", tmp_path / "l1a", "-o", tmp_path / "l1b")
    assert (status, "warning" in error) == (0, False)
    pairs = list(zip(sorted(folder.iterdir()), sorted((tmp_path / "l1b").glob("*.nc")), strict=True))
    for source, output in pairs:
        theirs, ours = views_in(source), xr.load_dataset(output)
        good = np.isin(theirs["ascatSigma0Usability"], (0, 1)) & (theirs["backscatter"] > -1e99)
        usable = ours.quality_flag.values == 0
        assert usable[good].mean() >= 0.98 and not usable[~good].any()
        assert ours.platform == ("Metop-A" if source.name.startswith(("M02", "h102")) else "Metop-B")
        for name in ("latitude", "longitude"):
            assert abs((ours[name].values - theirs[name] + 180) % 360 - 180)[usable].max() < 1e-6
        np.testing.assert_allclose(ours.sigma0[usable], 10 ** (theirs["backscatter"][usable] / 10), rtol=1e-6)
        assert np.median(abs(ours.incidence_angle.values - theirs["radarIncidenceAngle"])[usable]) < 0.1
    assert len(pairs) == 18


def test_b_reads_above_a_as_published(orbits, capsys):
    """The published difference is 0.1 to 0.2 dB. Plain collocations over the sea ice of these orbits give 0.08."""
    brighter = xr.load_dataset("b.nc")
    brighter.assign(sigma0=brighter.sigma0 * 10**0.03).to_netcdf("brighter.nc")
    for name in "ab":
        assert run(capsys, "process", f"{name}.nc", "-o", f"{name}_l1b.nc")[0] == 0
    fit, out = fitted(capsys, "fit-gain", "b.nc", "--against", "a_l1b.nc")
    above, deviation = 2 * np.mean(fit["gain_db"]), 2 * np.mean(fit["covariance"]["matrix"]) ** 0.5
    assert 0.02 < above < 0.2 and abs(above - 0.08) < 2 * deviation < 0.25 and fit["quality"]["consistent"]
    assert int(out.partition(" over ice")[0].split()[-1].replace(",", "")) > 1000 and "against incidence" in out
    more = fitted(capsys, "fit-gain", "brighter.nc", "--against", "a_l1b.nc")[0]
    assert 2 * np.subtract(more["gain_db"], fit["gain_db"]) == pytest.approx([0.3] * 6, abs=0.02)
    swapped = fitted(capsys, "fit-gain", "a.nc", "--against", "b_l1b.nc")[0]
    assert 2 * np.mean(swapped["gain_db"]) == pytest.approx(-above, abs=0.05)


@pytest.mark.parametrize("name", "ab")
def test_pointing_errors_that_are_put_into_the_places_are_found(orbits, capsys, name):
    mispointed(xr.load_dataset(f"{name}.nc"), **INJECTED).to_netcdf("spoilt.nc")
    plain, spoilt = (
        fitted(capsys, "fit-pointing", own, "--surface", "earth")[0] for own in (f"{name}.nc", "spoilt.nc")
    )
    assert plain["fit"]["free"] == list(INJECTED)
    assert {key: spoilt[key] - plain[key] for key in INJECTED} == pytest.approx(INJECTED, abs=0.02)


def test_what_suits_only_a_turning_antenna_is_not_offered(orbits):
    for key in ("encoder_cos_deg", "beamwidth_azimuth_deg"):
        with pytest.raises(hy2jax.InputError, match=f"'{key}' is no parameter that can be chosen here"):
            hy2jax.fit_pointing("b.nc", free=key)
    assert not any(label.startswith(("encoder", "beamwidth")) for label in hy2jax.sensitivity("b.nc").parameter.values)
    with pytest.raises(hy2jax.InputError, match="has fixed beams"):
        hy2jax.budget(instrument=hy2jax.prepare("b.nc").instrument)
