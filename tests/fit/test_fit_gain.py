"""Gain against extended targets, the ocean and transponders."""

import json
import tomllib

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from support import DATA, ROOT, errors_of, run, shared

import hy2jax
from hy2jax.io.earth.gmf import read_gmf

GAIN = {"gain_db": [0.5, -0.3]}
ROTARY = {"rotary_cos_db": [0.2, 0.0]}
TRANSPONDERS = ROOT / "calibration" / "transponders.geojson"
BOX = [[[-180, -80], [180, -80], [180, 80], [-180, 80], [-180, -80]]]


def target(folder, coordinates=BOX, kind="Polygon", **changes):
    properties = {
        "sigma0_db": [-15, -15],
        "incidence_deg": [41, 48],
        "slope_db_per_deg": 0,
        "uncertainty_db": 0.2,
    } | changes
    feature = {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}
    (folder / "target.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    return folder / "target.geojson"


@pytest.fixture(scope="module")
def scene():
    return hy2jax.Scene(2, targets=["rainforest", TRANSPONDERS], rain=False)


@pytest.fixture(scope="module")
def forests(scene):
    places = enumerate([(-4.0, -67.5), (-0.3, 23.5)])
    return [
        hy2jax.simulate("HY-2A", GAIN | ROTARY, over=place, duration_s=330, scene=scene, seed=seed)
        for seed, place in places
    ]


def test_one_pass_over_each_rainforest(forests):
    fit = hy2jax.fit_gain(forests, free="gain_db,rotary_cos_db[0]")
    assert np.abs(fit.values - [0.5, -0.3, 0.2]) * [2, 2, 1] == pytest.approx(0, abs=0.03)
    assert fit.quality.consistent
    assert (2 * fit.deviations[:2] > 0.25).all()  # the references' own 0.3 dB, of which half the variance is common


def test_an_offset_within_the_references_error_is_no_pattern(forests):
    fit = hy2jax.fit_gain(forests, corrections=ROTARY | {"gain_db": [0.45, -0.25]})
    assert fit.values == pytest.approx([0.5, -0.3], abs=0.015)
    assert fit.quality.consistent


@pytest.mark.slow
def test_lbfgs_ends_where_gauss_newton_does(forests):
    first, second = (hy2jax.fit_gain(forests, corrections=ROTARY, optimizer=name) for name in ("gauss-newton", "lbfgs"))
    assert second.converged
    assert (np.abs(second.values - first.values) < 0.5 * first.deviations).all()
    assert second.deviations == pytest.approx(first.deviations, rel=0.02)


def test_a_gain_that_varies_with_azimuth_is_named(forests):
    with pytest.warns(hy2jax.Hy2jaxWarning, match="not consistent"):
        fit = hy2jax.fit_gain(forests)
    assert fit.quality.advice == ["rotary_cos_db", "rotary_sin_db"]
    assert any("vary with antenna azimuth by 0.1" in finding for finding in fit.quality.findings)


@pytest.mark.parametrize("stated", [0.05, 0.3])
def test_references_that_disagree_are_named(forests, tmp_path, stated):
    targets = json.loads((ROOT / "hy2jax/data/rainforests.geojson").read_text())
    for feature, off in zip(targets["features"], (0.3, 0), strict=True):
        known = feature["properties"]
        known |= {"sigma0_db": [level + off for level in known["sigma0_db"]], "uncertainty_db": stated}
    (tmp_path / "forests.geojson").write_text(json.dumps(targets))
    with pytest.warns(hy2jax.Hy2jaxWarning, match=r"(?i)beam 0 reads 0\.(2[7-9]|3[0-3]) dB higher against 'congo'"):
        fit = hy2jax.fit_gain(forests, corrections=ROTARY, targets=tmp_path / "forests.geojson")
    assert not fit.quality.consistent


@pytest.mark.slow
def test_the_gain_loss_has_the_fits_minimum_and_errors(forests, x64):
    fit, loss = (job(forests, corrections=ROTARY) for job in (hy2jax.fit_gain, hy2jax.gain_loss))

    def by_gain(gain):
        return loss(hy2jax.Corrections(gain_db=gain, **ROTARY))

    hessian = np.asarray(jax.jit(jax.hessian(by_gain))(fit.values))
    assert np.linalg.solve(hessian, jax.jit(jax.grad(by_gain))(fit.values)) == pytest.approx(0, abs=0.005)
    assert np.sqrt(np.diag(np.linalg.inv(hessian))) == pytest.approx(fit.deviations, rel=0.15)


def test_gain_and_losses_are_named_as_inseparable(forests):
    with pytest.warns(hy2jax.Hy2jaxWarning, match="cannot separate"):
        fit = hy2jax.fit_gain(forests, corrections=ROTARY, free="gain_db,waveguide_loss_db")
    assert fit.inseparable == ["gain_db[0] + gain_db[1] + waveguide_loss_db"]
    assert fit.deviations.min() > 3
    assert fit.values[0] - fit.values[2] == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_averages_are_linear_and_the_slope_has_its_sign(tmp_path):
    """At -30 dB a tenth of the pulses are negative; a mean in dB would be far off."""
    granule = hy2jax.simulate(scene=-30.0, duration_s=200)
    product = hy2jax.process(granule)
    incidence = [float(product.incidence_angle[beam::2].mean()) - 2 for beam in (0, 1)]
    path = target(tmp_path, sigma0_db=[-30, -30], incidence_deg=incidence, slope_db_per_deg=-0.1)
    for source in (
        granule,
        granule.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", product.sigma0.values)),
    ):
        fit = hy2jax.fit_gain(source, targets=path)
        assert 2 * fit.values == pytest.approx([0.2, 0.2], abs=0.08)


@pytest.mark.slow
def test_drift_comes_back_and_process_applies_it(tmp_path, capsys):
    truth = {"drift_db_per_day": 0.02, "drift_epoch": "2025-10-01T00:00:00Z"}
    for day in (3, 13):
        hy2jax.simulate("HY-2A", truth, scene=-15.0, duration_s=20, start=f"2025-10-{day:02}").to_netcdf(
            tmp_path / f"{day}.nc"
        )
    (tmp_path / "earlier.toml").write_text('roll_deg = 0.0\n[covariance]\nparameters = ["roll_deg"]\nmatrix = [[1e-6]]')
    choices = [
        "--targets",
        target(tmp_path),
        "--free",
        "gain_db,drift_db_per_day",
        "--corrections",
        tmp_path / "earlier.toml",
    ]
    assert run(capsys, "fit-gain", tmp_path, "-o", tmp_path / "fit.toml", *choices)[0] == 0
    saved = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert saved["drift_db_per_day"] == pytest.approx(0.02, abs=0.002)
    assert saved["uncertainty"]["roll_deg"] == pytest.approx(1e-3)
    assert float(hy2jax.process(tmp_path / "13.nc", corrections=tmp_path / "fit.toml").sigma0.mean()) == pytest.approx(
        10**-1.5, rel=0.004
    )


@pytest.fixture(scope="module")
def ocean(scene):
    granule = hy2jax.simulate("HY-2A", GAIN, over=(-20, -120), duration_s=700, scene=scene)
    return granule, scene.winds(*granule.time.values[[0, -1]])


@pytest.mark.slow
def test_the_ocean_with_wind_errors_and_either_grid_convention(ocean):
    granule, winds = ocean
    noisy, rng = winds.copy(deep=True), np.random.default_rng(0)
    for name in ("u10", "v10"):
        noisy[name] += rng.normal(0, 1.5, winds.u10.shape[1:])
    fit = hy2jax.fit_gain(granule, winds=noisy, gmf=hy2jax.simple_gmf())
    assert 2 * errors_of(fit, GAIN) == pytest.approx(0, abs=0.1)
    assert (2 * fit.deviations > 0.1).all()
    assert 0.8 < float(fit.notes[0].removeprefix("Wind errors of ").split()[0]) < 1.5  # interpolation smooths them
    other = (
        noisy.assign_coords(longitude=(noisy.longitude + 180) % 360 - 180)
        .sortby(["latitude", "longitude"])
        .rename(valid_time="time")
    )
    np.testing.assert_allclose(
        hy2jax.fit_gain(granule, winds=other, gmf=hy2jax.simple_gmf()).values, fit.values, atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:.*freeing look_deg, worth 0.04 dB")  # this one pass is at the verdict's threshold
def test_winds_that_lack_detail_are_not_taken_for_noisy_ones(ocean):
    """Both scatter alike, and bias the mean in opposite ways; a stated `wind_error` takes all scatter as noise."""
    granule, winds = ocean
    smooth = winds.copy(data={name: gaussian_filter(winds[name], (0, 4, 4), mode="wrap") for name in winds})
    fit = hy2jax.fit_gain(granule, winds=smooth, gmf=hy2jax.simple_gmf())
    assert 2 * errors_of(fit, GAIN) == pytest.approx(0, abs=0.12)
    assert (
        0.35 < float(fit.notes[1].removeprefix("The winds lack ").split()[0]) < 0.55
    )  # the scene has 0.5 m/s of gusts
    assert (
        fit.values < hy2jax.fit_gain(granule, winds=smooth, gmf=hy2jax.simple_gmf(), wind_error=0).values - 0.03
    ).all()


@pytest.mark.slow
def test_a_model_function_of_the_wrong_shape_biases_little_because_directions_count_equally(ocean):
    tilted = {
        name: table * (1 + 0.3 * np.cos(np.radians(np.arange(73) * 7.5)))[:, None]
        for name, table in hy2jax.simple_gmf().items()
    }
    right = hy2jax.fit_gain(ocean[0], winds=ocean[1], gmf=hy2jax.simple_gmf(), wind_error=0)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="vary with antenna azimuth"):
        wrong = hy2jax.fit_gain(ocean[0], winds=ocean[1], gmf=tilted, wind_error=0)
    assert 2 * errors_of(right, GAIN) == pytest.approx(0, abs=0.05)
    assert 2 * (wrong.values - right.values) == pytest.approx(0, abs=0.1)


def test_winds_of_another_day_are_refused(ocean):
    late = ocean[1].assign_coords(valid_time=ocean[1].valid_time + np.timedelta64(2, "D"))
    with pytest.raises(hy2jax.InputError, match="does not cover the granule's time"):
        hy2jax.fit_gain(ocean[0], winds=late, gmf=hy2jax.simple_gmf())


def test_knmi_tables_give_their_published_values(tmp_path):
    path = shared("real/nscat4ds_250_73_51_hh.dat_little_endian")
    table = read_gmf(path)
    assert 10 * np.log10(table[41 - 16, [0, 36, 72], 49]) == pytest.approx([-14.7, -19.8, -17.2], abs=0.06)
    np.fromfile(path, "<u4").astype(">u4").tofile(tmp_path / "big")
    assert np.array_equal(read_gmf(tmp_path / "big"), table)
    with pytest.raises(hy2jax.InputError, match="not a KNMI table"):
        read_gmf(DATA / "uniform_l1a.nc")


@pytest.mark.slow
def test_transponders_give_gain_and_pointing_jointly(scene):
    truth = GAIN | {"azimuth_deg": [0.2, -0.15]}
    passes = [
        hy2jax.simulate("HY-2A", truth, over=site, duration_s=300, scene=scene)
        for site in ((44.0, 116.0), (18.6, 110.0))
    ]
    assert set(np.unique(passes[0]["mode"])) <= {0, 2}
    assert np.ptp(passes[0].agc_gain.values[passes[0]["mode"] == 2]) == 0
    fit = hy2jax.fit_gain(passes, targets=TRANSPONDERS, free=list(truth), method="targets")
    assert (np.abs(errors_of(fit, truth)) < [0.05, 0.05, 0.02, 0.02]).all()
    # Pointing comes before gain, so a gain error must not pass for anything else.
    alone = hy2jax.fit_pointing(passes, targets=TRANSPONDERS, free="azimuth_deg", method="targets")
    assert alone.quality.consistent
    assert np.abs(errors_of(alone, truth)).max() < 0.02
    assert max(abs(value) for value, _ in alone.nuisance.values()) < 0.03


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coordinates": [[[0, 88], [1, 88], [1, 89], [0, 88]]], "name": "pole"}, "no pulse crosses the target 'pole'"),
        ({"coordinates": [[[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]]}, "malformed polygon: Self-intersection"),
        ({"coordinates": [[[0, 0], [1, 1], [1, 0], [0, 1]]]}, "malformed polygon: a ring needs"),
        ({"coordinates": [[0, 0], [1, 1], [1, 0], [0, 0]]}, "list of rings"),
        ({"coordinates": [[[0, 100], [1, 101], [1, 100], [0, 100]]]}, r"\[longitude, latitude\]"),
        ({"kind": "LineString"}, "not a LineString"),
        ({"sigma0_db": [-15]}, "1 value"),
        ({"sigma0_db": None, "sigma_db": [1, 2]}, "did you mean 'sigma0_db'"),
    ],
)
def test_bad_targets_get_a_clear_message(tmp_path, steady, changes, message):
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.fit_gain(steady, targets=target(tmp_path, **changes))


@pytest.mark.slow
def test_a_measured_pulse_that_process_flags_is_no_evidence(tmp_path, steady, steady_product):
    """Rolled by 1.5 degrees, the echo leaves the producer's slices to either side, where its sigma0 means nothing."""
    granule = steady.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", steady_product.sigma0.values))
    rolled = {"roll_deg": 1.5}
    product = hy2jax.process(granule, corrections=rolled)
    flagged = (product.quality_flag & hy2jax.Flag.ECHO_OUTSIDE_SLICES).values > 0
    assert flagged.mean() > 0.15
    granule["sigma0"] = granule.sigma0 * (
        10**-1.5 / product.sigma0.values
    )  # so that the others read the target's level
    granule["sigma0"][flagged] = 10**-1.45
    fit = hy2jax.fit_gain(granule, corrections=rolled, targets=target(tmp_path))
    assert fit.values == pytest.approx(0, abs=0.01)
