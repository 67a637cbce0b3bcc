"""The pointing fit. calibration/ holds the long campaigns; these are short, or use the reference granules."""

import tomllib

import numpy as np
import pytest
import xarray as xr
from support import HIDDEN, errors_of, measured, quiet_pass, scanner, shared

import hy2jax
from hy2jax.fit.terms import without_common_errors


@pytest.fixture(scope="module")
def fit(coastal_pass):
    return hy2jax.fit_pointing(coastal_pass, corrections={"gain_db": [0.1, 0.2]}, window=210)


def test_hidden_errors_of_half_a_degree_are_found(coastal_pass, fit):
    assert fit.converged
    assert fit.labels == ("roll_deg", "pitch_deg", "look_deg[0]", "look_deg[1]", "azimuth_deg[0]", "azimuth_deg[1]")
    assert (np.abs(errors_of(fit, HIDDEN)) < 3 * fit.deviations).all()
    assert fit.deviations.max() < 0.02
    assert not fit.inseparable
    before, after, truth = (
        hy2jax.process(coastal_pass, corrections=given) for given in (None, fit.corrections, HIDDEN)
    )
    assert hy2jax.location_difference(after, truth) < 3 * fit.location_error_m < 1200
    assert fit.location_shift_m == pytest.approx(hy2jax.location_difference(before, after), rel=0.03)
    checks = [hy2jax.coast_check(product) for product in (before, after)]
    assert checks[0].systematic_m == pytest.approx(hy2jax.location_difference(before, truth), rel=0.3)
    assert checks[1].systematic_m < 2.5 * checks[1].systematic_error_m < checks[0].systematic_m / 2
    assert checks[1].median_m < checks[0].median_m / 2


def test_the_saved_fit_keeps_what_it_was_given(tmp_path, fit):
    fit.save(tmp_path / "fit.toml")
    saved = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert saved["gain_db"] == [0.1, 0.2]
    assert {key: np.shape(value) for key, value in saved["uncertainty"].items()} == {
        key: np.shape(HIDDEN[key]) for key in HIDDEN
    }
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
    assert "&lt;script&gt;" in page
    assert f"{fit.values[0]:+.4f}" in page


@pytest.mark.slow
def test_yaw_with_both_azimuths_is_named_and_gets_no_small_error(coastal_pass):
    with pytest.warns(hy2jax.Hy2jaxWarning, match="cannot separate"):
        fit = hy2jax.fit_pointing(coastal_pass, corrections=HIDDEN, free="yaw_deg,azimuth_deg")
    assert fit.inseparable == ["yaw_deg - azimuth_deg[0] - azimuth_deg[1]"]
    assert fit.deviations.min() > 0.5
    assert fit.values[0] + fit.values[1] == pytest.approx(HIDDEN["azimuth_deg"][0], abs=0.03)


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
    granules = []
    for yaw in (-70, 0, 70):  # the same pass, as if the spacecraft held three yaw angles
        granule = quiet_pass(
            "HY-2C", truth | {"yaw_deg": yaw}, over=(-20, -120), duration_s=30, speckle=True, seed=yaw + 70
        )
        granule["platform_yaw"] += yaw
        granules.append(granule)
    fit = hy2jax.fit_pointing(granules)
    assert fit.labels[:4] == tuple(truth)[:4]
    # Not the look angles: this uniform scene lacks the sea's slope in incidence, which the echo fit allows for.
    assert np.abs(errors_of(fit, truth)[:4]).max() < 0.01


def test_open_sea_gives_an_echo_only_fit_that_says_so_and_starts_at_the_truth():
    granule = hy2jax.simulate(over=(-40, -130), duration_s=100)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="No coast|echo-only"):
        fit = hy2jax.fit_pointing(granule)
    assert any("barely sees azimuth_deg" in note for note in fit.notes)
    assert "azimuth_deg[0]" not in fit.labels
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
        ({}, "no usable pulse"),
    ],
)
def test_bad_requests(tmp_path, choice, message):
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.fit_pointing(measured([0, 1], np.nan), scanner(tmp_path), **choice)


def test_whitening_of_common_errors_is_that_of_the_dense_covariance():
    rng = np.random.default_rng(0)
    rows, loadings, group = rng.normal(size=(30, 3)), rng.normal(size=(30, 2)), rng.integers(0, 4, 30)
    covariance = np.eye(30) + (loadings @ loadings.T) * (group[:, None] == group)
    white = without_common_errors(np.hstack([rows, loadings]), [group, group])
    np.testing.assert_allclose(white.T @ white, rows.T @ np.linalg.solve(covariance, rows), atol=1e-12)


def test_the_hainan_reference():
    granule = shared("reference/hainan_l1a.nc")
    fit = hy2jax.fit_pointing(granule)
    truth = tomllib.loads(shared("reference/hainan_corrections.toml").read_text())
    assert (np.abs(errors_of(fit, truth)) < 3 * fit.deviations).all()
    product = hy2jax.process(granule, corrections=fit.corrections)
    assert hy2jax.location_difference(product, xr.load_dataset(shared("reference/hainan_truth.nc"))) < 400
