"""One satellite against another: collocations, double differences, and what is refused."""

import json
import tomllib

import numpy as np
import pytest
from support import errors_of, located, quiet_pass, run

import hy2jax
from hy2jax.fit.evidence import pairing

GAIN = {"gain_db": [0.25, -0.15]}
TRUTH = GAIN | {"sigma0_offset": [0.001, -0.001]}
FREE = "gain_db,sigma0_offset"


@pytest.fixture(scope="module")
def scene():
    return hy2jax.Scene(3, weather_hours=18)


@pytest.fixture(scope="module")
def crossing(scene):
    """HY-2C's telemetry, and HY-2B's Level 1B of 17 minutes before, over western Europe and the Atlantic.

    The offset is put into HY-2B's product, which is the same as hiding it in HY-2C and takes less compiling.
    """
    own = hy2jax.simulate("HY-2C", GAIN, start="2025-10-03T18:11", duration_s=520, scene=scene, yaw_amplitude_deg=70)
    other = hy2jax.simulate("HY-2B", start="2025-10-03T17:54:20", duration_s=520, scene=scene, seed=1)
    return own, hy2jax.process(other, corrections={"sigma0_offset": TRUTH["sigma0_offset"]})


def assert_recovered(fit, gain_db=0.04, offset=3e-4):
    errors = np.abs(errors_of(fit, TRUTH))
    assert (errors < [gain_db / 2, gain_db / 2, offset, offset]).all()
    assert (errors < 2.5 * fit.deviations).all()


@pytest.mark.slow
def test_the_command_finds_gain_and_offset_and_spares_its_inputs(crossing, tmp_path, capsys):
    own, other = crossing
    (tmp_path / "b").mkdir()
    own.to_netcdf(tmp_path / "c.nc")
    for name, rows in (("first.nc", slice(40_000)), ("second.nc", slice(40_000, None))):
        other.isel(pulse=rows).to_netcdf(tmp_path / "b" / name)
    (tmp_path / "b" / "torn.nc").write_bytes((tmp_path / "b" / "first.nc").read_bytes()[:2000])
    command = ["fit-gain", tmp_path / "c.nc", "--against", tmp_path / "b", "--free", FREE, "-o"]
    status, _, error = run(capsys, *command, tmp_path / "b" / "first.nc")
    assert status == 1
    assert "never overwritten" in error
    with pytest.warns(hy2jax.Hy2jaxWarning, match="torn.nc"):
        fit = hy2jax.fit_gain(own, against=tmp_path / "b" / "*.nc", free=FREE)
    assert_recovered(fit)
    assert fit.quality.consistent
    with pytest.raises(hy2jax.InputError, match="never overwritten"):
        fit.save(tmp_path / "b" / "second.nc")
    status, out, error = run(capsys, *command, tmp_path / "fit.toml")
    assert (status, "torn.nc" in error) == (1, True)  # the fit is written all the same
    assert tomllib.loads((tmp_path / "fit.toml").read_text())["sigma0_offset"] == pytest.approx(fit.values[2:])
    assert f"{fit.values[2]:+.6f}" in out
    assert "before (grey) and after" in (tmp_path / "fit.html").read_text(encoding="utf-8")
    curves = [curve for curve in fit._details.curves if curve.title.endswith("inner")]
    assert {curve.axis for curve in curves} == {"sigma0", "antenna azimuth", "incidence", "time"}
    assert all(np.nanmedian(curve.before) > 0.3 > 0.1 > abs(np.nanmedian(curve.mean)) for curve in curves)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has no attitude")
def test_measured_and_located_granules_with_much_noise_on_one_side(crossing):
    """The noise is as large as the sea at 5 m/s, so a regression on the other's sigma0 would be far off."""
    own, other = crossing
    product = hy2jax.process(own)
    noisy = other.assign(sigma0=other.sigma0 + np.random.default_rng(0).normal(0, 0.003, other.sizes["pulse"]))
    measured = own.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", product.sigma0.values))
    for granule in (measured, located(own, product)):
        assert_recovered(hy2jax.fit_gain(granule, against=noisy, gmf=hy2jax.simple_gmf(), free=FREE), gain_db=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*barely separated")
def test_the_verdict_says_when_more_is_left(crossing):
    own, other = crossing
    with pytest.warns(hy2jax.Hy2jaxWarning, match="not consistent"):
        fit = hy2jax.fit_gain(own, against=other.assign(sigma0=other.sigma0 + 0.002))
    assert not fit.quality.evidence["collocations"]["consistent"]
    assert hy2jax.fit_gain(own, against=other.assign(sigma0=other.sigma0 + 0.002), free=FREE).quality.consistent


@pytest.mark.slow
def test_the_winds_own_error_cancels_in_a_double_difference(crossing, scene):
    own, other = crossing
    winds = scene.winds("2025-10-03T17:00", "2025-10-03T18:30")
    given = {"winds": winds.copy(data={name: 1.1 * winds[name].values for name in winds}), "gmf": hy2jax.simple_gmf()}
    given["corrections"] = {"sigma0_offset": TRUTH["sigma0_offset"]}
    assert (2 * errors_of(hy2jax.fit_gain(own, **given), GAIN) < -0.5).all()
    with pytest.warns(hy2jax.Hy2jaxWarning, match="too few collocations"):
        fit = hy2jax.fit_gain(own, against=other, within=1, **given)
    assert list(fit.pulses) == ["ocean"]
    assert (np.abs(errors_of(fit, GAIN)) < np.minimum(2.5 * fit.deviations, 0.05)).all()


@pytest.fixture(scope="module")
def apart():
    """HY-2C's telemetry and HY-2B's Level 1B over one sigma0, far from each other."""
    return quiet_pass("HY-2C", GAIN), hy2jax.process(quiet_pass("HY-2B"))


@pytest.mark.slow
def test_a_targets_own_error_cancels_in_a_double_difference(apart, tmp_path):
    known = {"sigma0_db": [-14, -16], "incidence_deg": [41, 48], "slope_db_per_deg": 0, "uncertainty_db": 1}
    world = {"type": "Polygon", "coordinates": [[[-180, -89], [180, -89], [180, 89], [-180, 89], [-180, -89]]]}
    feature = {"type": "Feature", "properties": known | {"morning_minus_evening_db": 0}, "geometry": world}
    (path := tmp_path / "target.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    with pytest.warns(hy2jax.Hy2jaxWarning, match="too few collocations"):
        fit = hy2jax.fit_gain(apart[0], against=apart[1], targets=path)
    assert 2 * errors_of(fit, GAIN) == pytest.approx(0, abs=0.05)
    assert (2 * fit.deviations < 0.4).all()  # of 1 dB; the two see the target at different hours


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda other: other, r"too few collocations, or none, with .*2024-03-01T12:00.* 60 minutes"),
        (lambda other: other.assign_attrs(platform="hy2c"), "cannot be calibrated against itself"),
        (lambda other: other.assign(polarization=other.polarization + 2), "has the polarisation HV, VH, but"),
        (lambda other: other.drop_vars("azimuth_angle"), "no variable 'azimuth_angle'"),
        (lambda other: [other, other.assign_attrs(platform="HY-2D")], "one satellite at a time"),
        (lambda other: quiet_pass("HY-2B"), "is Level 1A; run `hy2jax process`"),
    ],
)
def test_what_cannot_be_compared_gets_a_clear_message(apart, change, message):
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.fit_gain(apart[0], against=change(apart[1]))


def test_a_granules_own_product_is_known_under_another_name(apart):
    with pytest.raises(hy2jax.InputError, match="holds the pulses of .* against itself"):
        hy2jax.fit_gain(apart[0], against=hy2jax.process(apart[0]).assign_attrs(platform="HY-2B"))
    with pytest.raises(hy2jax.InputError, match="within: must be above 0"):
        hy2jax.fit_gain(apart[0], against=apart[1], within=0)


def test_partners_are_near_in_everything_and_serve_once():
    names = ("latitude", "longitude", "azimuth_angle", "incidence_angle", "time", "polarization")
    rows = [  # an own pulse, and the other's beside it
        ((10.5, 20.5, 358, 41, 0, 1), (10.6, 20.5, 3, 42, 900, 1)),  # partners, across north
        ((11.5, 20.5, 0, 41, 0, 1), (11.7, 20.5, 0, 41, 0, 1)),  # 22 km
        ((12.5, 20.5, 0, 41, 0, 1), (12.5, 20.5, 11, 41, 0, 1)),
        ((13.5, 20.5, 0, 41, 0, 1), (13.5, 20.5, 0, 50, 0, 1)),
        ((14.5, 20.5, 0, 41, 0, 1), (14.5, 20.5, 0, 41, 1001, 1)),
        ((15.5, 20.5, 0, 41, 0, 1), (15.5, 20.5, 0, 41, 0, 2)),
        ((10.45, 20.5, 0, 41, 0, 1), (50.5, 20.5, 0, 41, 0, 1)),  # whose nearest is taken
    ]
    own, others = (
        pairing.with_cells(dict(zip(names, map(np.array, zip(*side, strict=True)), strict=True)))
        for side in zip(*rows, strict=True)
    )
    pairs = pairing.paired(own, others, 1000, pairing.SAME_AZIMUTH_DEG)
    assert (pairs["latitude"].tolist(), pairs["other_latitude"].tolist()) == ([10.5], [10.6])
    assert pairing.paired(own, others, 1000, pairing.ANY_AZIMUTH_DEG)["latitude"].tolist() == [10.5, 12.5]
