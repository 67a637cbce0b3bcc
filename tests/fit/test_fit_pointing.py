"""The pointing fit. calibration/ holds the long campaigns; these are short, or use the reference granules."""

import shlex
import tomllib
from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from support import HIDDEN, errors_of, measured, run, scanner, shared

import hy2jax
from hy2jax.execution.runtime import Runtime
from hy2jax.fit.solve.solver import Solver

RADAR = {
    "reference_range_m": [-700.0, 1000.0],
    "beamwidth_elevation_deg": [0.15, -0.1],
    "beamwidth_azimuth_deg": [-0.12, 0.15],
    "chirp_rate_hz_per_s": -1.6e8,
}


def misdescribed(**changes):
    """HY-2A as a file would give it that is wrong by `RADAR`."""
    true = hy2jax.load_instrument("HY-2A")
    beams = {key: getattr(true.beams, key) - RADAR[key] for key in list(RADAR)[:3]}
    radar = replace(true.radar, chirp_rate_hz_per_s=true.radar.chirp_rate_hz_per_s - RADAR["chirp_rate_hz_per_s"])
    return replace(true, beams=replace(true.beams, **beams), radar=radar, **changes)


@pytest.fixture(scope="module")
def fit(coastal_pass):
    return hy2jax.fit_pointing(coastal_pass, corrections={"gain_db": [0.1, 0.2]}, window=210)


def test_hidden_errors_of_half_a_degree_are_found(coastal_pass, fit):
    assert fit.converged
    assert fit.labels == ("roll_deg", "pitch_deg", "look_deg[0]", "look_deg[1]", "azimuth_deg[0]", "azimuth_deg[1]")
    assert (np.abs(errors_of(fit, HIDDEN)) < 3 * fit.deviations).all()
    assert fit.deviations.max() < 0.02
    assert not fit.inseparable
    assert fit.quality.consistent
    before, after, truth = (
        hy2jax.process(coastal_pass, corrections=given) for given in (None, fit.corrections, HIDDEN)
    )
    assert hy2jax.location_difference(after, truth) < 3 * fit.location_error_m < 1200
    assert fit.location_shift_m == pytest.approx(hy2jax.location_difference(before, after), rel=0.03)
    checks = [hy2jax.coast_check(product) for product in (before, after)]
    assert checks[0].systematic_m == pytest.approx(hy2jax.location_difference(before, truth), rel=0.3)
    assert checks[1].systematic_m < 2.5 * checks[1].systematic_error_m < checks[0].systematic_m / 2
    assert checks[1].median_m < checks[0].median_m / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lbfgs", "adam"])
def test_an_optax_optimiser_from_zero_ends_where_gauss_newton_does(coastal_pass, fit, name, tmp_path, capsys):
    coastal_pass.to_netcdf(tmp_path / "pass.nc")
    assert run(capsys, "fit-pointing", tmp_path / "pass.nc", "--optimizer", name, "-o", tmp_path / "fit.toml")[0] == 0
    saved = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert (np.abs(errors_of(fit, saved)) < 0.5 * fit.deviations).all()
    assert saved["fit"]["location_error_m"] == pytest.approx(fit.location_error_m, rel=0.1)
    assert saved["quality"]["consistent"]


def test_an_iteration_moves_nothing_that_grows_with_the_pulses(coastal_pass, fit, monkeypatch):
    """The guard forbids implicit transfers, and the explicit ones are counted. It holds for one thread."""
    moved, iterate = [], Solver.iterate

    def counted(transfer, from_device):
        def counting(tree):
            leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array) == from_device]
            moved[-1].extend(map(np.size, leaves))
            return transfer(tree)

        return counting

    def watched(values, *more, read=np.asarray, **named):
        if isinstance(values, jax.Array):
            moved[-1].append(values.size)
        return read(values, *more, **named)

    def guarded(solver):
        if not solver.iterations:  # the first also compiles, which sends constants
            return iterate(solver)
        moved.append([])
        with monkeypatch.context() as patch, jax.transfer_guard("disallow"):
            patch.setattr(Runtime, "stream", lambda runtime, work, items: map(runtime.scope()(work), items))
            for name in ("device_put", "device_get"):
                patch.setattr(jax, name, counted(getattr(jax, name), name == "device_get"))
            # On a CPU the guard lets NumPy read a device's arrays, so that is counted too.
            patch.setattr(np, "asarray", watched)
            return iterate(solver)

    monkeypatch.setattr(Solver, "iterate", guarded)
    again = hy2jax.fit_pointing(coastal_pass, corrections={"gain_db": [0.1, 0.2]})
    assert again.values.tolist() == fit.values.tolist()
    assert len(moved) == again.iterations - 1
    assert 400 < max(map(max, moved)) < 2000 < min(again.pulses.values())  # the largest is one Hessian


def test_the_saved_fit_keeps_what_it_was_given(tmp_path, fit):
    fit.save(tmp_path / "fit.toml")
    saved = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert saved["gain_db"] == [0.1, 0.2]
    assert {key: np.shape(value) for key, value in saved["uncertainty"].items()} == {
        key: np.shape(saved[key]) for key in [*HIDDEN, *RADAR, "slice_gain_db"]
    }
    assert saved["quality"]["consistent"] is True
    assert 0.7 < saved["quality"]["echo"]["scatter"] < 1.5
    assert saved["uncertainty"]["look_deg"][1] ** 2 == pytest.approx(saved["covariance"]["matrix"][3][3])
    assert hy2jax.load_corrections(tmp_path / "fit.toml").azimuth_deg.tolist() == fit.values[4:].tolist()
    assert len(saved["fit"]["windows"]) == 2
    for window in fit.windows:
        assert (np.abs(errors_of(window, HIDDEN)) < 4 * window.deviations).all()


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path, fit):
    fit.granules.append("<script>alert(1)</script>.nc")
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 4
    assert "<script" not in page
    assert page.index("Consistent") < page.index("Converged")
    assert "&lt;script&gt;" in page
    assert f"{fit.values[0]:+.4f}" in page


@pytest.mark.slow
def test_yaw_with_both_azimuths_is_named_and_gets_no_small_error(coastal_pass):
    with pytest.warns(hy2jax.Hy2jaxWarning, match="cannot separate"):
        fit = hy2jax.fit_pointing(coastal_pass, corrections=HIDDEN, free="yaw_deg,azimuth_deg")
    assert fit.inseparable == ["yaw_deg - azimuth_deg[0] - azimuth_deg[1]"]
    assert fit.deviations.min() > 0.5
    assert fit.values[0] + fit.values[1] == pytest.approx(HIDDEN["azimuth_deg"][0], abs=0.03)


def test_a_misdescribed_radar_is_fitted_beside_the_angles(coastal_pass):
    fit = hy2jax.fit_pointing(coastal_pass, misdescribed(), free=list(HIDDEN))
    assert len(fit.labels) == 6
    assert (np.abs(errors_of(fit, HIDDEN)) < 3 * fit.deviations).all()
    values, deviations = np.transpose(list(fit.nuisance.values()))
    assert (np.abs(values - np.hstack([*RADAR.values(), np.zeros(8)])) < 3 * deviations).all()
    assert deviations[:2].max() < 600  # m of reference range, from a prior of 3,000
    assert fit.corrections.reference_range_m.tolist() == values[:2].tolist()
    assert fit.quality.consistent


@pytest.mark.slow
def test_a_wrong_range_that_is_stated_to_be_exact_sets_the_coast_against_the_echo(coastal_pass):
    with pytest.warns(hy2jax.Hy2jaxWarning, match="The coast and the echo disagree"):
        fit = hy2jax.fit_pointing(coastal_pass, misdescribed(priors=(("reference_range_m", (0.0,)),)))
    assert "reference_range_m[0]" not in fit.nuisance
    assert not fit.quality.consistent
    after, truth = hy2jax.process(coastal_pass, corrections=fit.corrections), hy2jax.process(coastal_pass, None, HIDDEN)
    assert 0.5 < fit.location_error_m / hy2jax.location_difference(after, truth) < 2


@pytest.mark.slow
def test_an_encoder_error_is_named_and_the_printed_command_mends_it(coastal_pass, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    true = coastal_pass.antenna_azimuth.values
    reported = (true - 0.15 * np.sin(np.radians(2 * true))) % 360
    coastal_pass.assign(antenna_azimuth=("pulse", reported)).to_netcdf("my pass.nc")
    status, out, error = run(capsys, "fit-pointing", "my pass.nc", "-o", "fit.toml")
    first = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert (status, first["quality"]["consistent"]) == (0, False)
    assert first["quality"]["advice"] == ["encoder_cos_deg", "encoder_sin_deg"]
    after, truth = hy2jax.process("my pass.nc", corrections="fit.toml"), hy2jax.process(coastal_pass, None, HIDDEN)
    assert first["fit"]["location_error_m"] == pytest.approx(hy2jax.location_difference(after, truth), rel=0.4)
    assert "not consistent" in error
    assert "Not consistent" in (tmp_path / "fit.html").read_text()
    assert run(capsys, *shlex.split(out.split("Run next: hy2jax ")[1].splitlines()[0]))[0] == 0
    second = tomllib.loads((tmp_path / "refit.toml").read_text())
    assert second["quality"]["consistent"]
    assert second["encoder_sin_deg"][1] == pytest.approx(0.15, abs=3 * second["uncertainty"]["encoder_sin_deg"][1])


@pytest.mark.filterwarnings("ignore:.*(echo-only|No coast)")
@pytest.mark.slow
def test_yaw_steering_separates_attitude_from_mounting():
    truth = {
        "roll_deg": 0.15,
        "pitch_deg": -0.2,
        "mount_roll_deg": -0.1,
        "mount_pitch_deg": 0.25,
        "look_deg": [0.1, -0.1],
    }
    granules, scene = [], hy2jax.Scene(1)
    places = (-35, -125), (25, -170), (-35, 80), (-30, -20), (-10, -140)
    for yaw, place in zip((-140, -70, 0, 70, 140), places, strict=True):  # as if the spacecraft held each yaw
        granule = hy2jax.simulate(
            "HY-2C", truth | {"yaw_deg": yaw}, over=place, duration_s=500, scene=scene, seed=yaw + 140
        )
        granule["platform_yaw"] += yaw
        granules.append(granule)
    surveyed = replace(
        hy2jax.load_instrument("HY-2C"), priors=(("reference_range_m", (10.0,)), ("chirp_rate_hz_per_s", (1e6,)))
    )
    fit = hy2jax.fit_pointing(granules, surveyed)
    assert fit.labels == (*tuple(truth)[:4], "look_deg[0]", "look_deg[1]")
    errors = np.abs(errors_of(fit, truth))
    assert errors[4:].max() < 0.005
    assert errors[:4].max() < 0.015  # the sea's own gradients, over five short passes, leave about 0.01


def test_open_sea_gives_an_echo_only_fit_that_says_so_and_starts_at_the_truth():
    granule = hy2jax.simulate(over=(-40, -130), duration_s=100)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="No coast|echo-only|cannot|barely"):
        fit = hy2jax.fit_pointing(granule)
    assert any("barely sees azimuth_deg" in note for note in fit.notes)
    assert "azimuth_deg[0]" not in fit.labels
    assert fit.deviations[2:].min() > 0.05  # the echo alone cannot tell a look angle from a reference range
    assert (np.abs(fit.values) < 3 * fit.deviations).all()
    with pytest.raises(hy2jax.InputError, match="no coast is in view"):
        hy2jax.fit_pointing(granule, method="coast")


@pytest.mark.slow
def test_a_coast_without_contrast_is_no_evidence(coastal_pass):
    noise = np.random.default_rng(0).normal(250, 1, coastal_pass.sizes["pulse"])
    with pytest.raises(hy2jax.InputError, match="with a contrast"):
        hy2jax.fit_pointing(coastal_pass.drop_vars(["slice_power", "agc_gain"]).assign(signal=("pulse", noise)))


@pytest.mark.slow
def test_land_may_be_the_darker(coastal_pass):
    sigma0 = hy2jax.process(coastal_pass, corrections=HIDDEN).sigma0.values
    fit = hy2jax.fit_pointing(
        coastal_pass.drop_vars(["slice_power", "agc_gain"]).assign(signal=("pulse", 0.3 - sigma0))
    )
    assert np.abs(errors_of(fit, HIDDEN)).max() < 0.1


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"free": "rol_deg"}, "did you mean 'roll_deg'"),
        ({"free": "gain_db"}, "cannot be fitted"),
        ({"method": "cost"}, "'coast'"),
        ({"optimizer": "lbgs"}, "did you mean 'lbfgs'"),
        ({}, "no usable pulse"),
    ],
)
def test_bad_requests(tmp_path, choice, message):
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.fit_pointing(measured([0, 1], np.nan), scanner(tmp_path), **choice)


@pytest.mark.slow
def test_the_hainan_reference():
    granule = shared("reference/hainan_l1a.nc")
    fit = hy2jax.fit_pointing(granule)
    truth = tomllib.loads(shared("reference/hainan_corrections.toml").read_text())
    assert (np.abs(errors_of(fit, truth)) < 3 * fit.deviations).all()
    product = hy2jax.process(granule, corrections=fit.corrections)
    assert hy2jax.location_difference(product, xr.load_dataset(shared("reference/hainan_truth.nc"))) < 400
