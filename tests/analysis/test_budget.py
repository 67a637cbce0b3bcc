"""The error budget, against a brute-force reference, values derived by hand, the Jacobians, and `simulate`."""

import re
import tomllib
from dataclasses import replace
from datetime import datetime

import by_hand
import jax
import numpy as np
import pytest
import salib_budget
import xarray as xr
from matplotlib.image import imread
from support import DATA, at, decibels, located, quiet_pass, run, scanner

import hy2jax
from hy2jax import model
from hy2jax.model import gmf

UNIFORM, TOLERANCES = DATA / "uniform_l1a.nc", DATA / "budget_tolerances.toml"
POINTING = tomllib.loads(TOLERANCES.read_text())
SPREADS = ["sigma0_rms_db", "sigma0_p95_db", "position_rms_m"]


def scaled(tolerances, factor):
    return {key: (np.array(value) * factor).tolist() for key, value in tolerances.items()}


def test_the_command_gives_the_reference_budget_and_its_picture(capsys, tmp_path):
    file = tmp_path / "budget.nc"
    status, out, _ = run(capsys, "budget", UNIFORM, "--uncertainty", TOLERANCES, "--limit", 0.2, "-o", file)
    found, truth = xr.load_dataset(file), tomllib.loads((DATA / "budget_truth.toml").read_text())
    assert status == 0 and out.isascii()
    for name in SPREADS:
        np.testing.assert_allclose(found[name], truth[name], rtol=0.03)
    np.testing.assert_allclose(found.sigma0_bias_db, truth["sigma0_bias_db"], atol=0.005)
    np.testing.assert_allclose(found.snr_db, truth["snr_db"], atol=0.02)
    total = found.sigma0_sobol_total.values
    wanted = [truth[f"sobol_{key}_deg"] for key in ("roll", "pitch", "look")]
    np.testing.assert_allclose([*total[:2], np.diag(total[2:])], wanted, atol=0.02)
    assert total[2, 1] == total[3, 0] == 0 and found.sigma0_sobol_total.dims == ("parameter", "beam")
    assert (found.sigma0_linear_rms_db < 0.8 * found.sigma0_rms_db).all()
    assert re.search(r"sigma0, rms \(dB\) +0.17\d+ \+- 0.00\d+ +0.28\d+ \+- ", out)
    again = hy2jax.budget(UNIFORM, uncertainty=scaled(POINTING, float(found.tolerance_factor)), seed=1)
    assert float(again.sigma0_p95_db.max()) == pytest.approx(0.2, rel=0.02)
    assert f"may be {float(found.tolerance_factor):.3g} +- " in out
    figure = hy2jax.plot(file, tmp_path / "budget.png")
    assert figure.axes[0].get_yticklabels()[-1].get_text() == "look_deg ± 0.1"
    assert imread(tmp_path / "budget.png")[..., :3].std() > 0.05


def test_draws_are_seeded_and_scatter_as_their_sampling_errors_say():
    runs = xr.concat(
        [hy2jax.budget(UNIFORM, uncertainty=POINTING, draws=16_384, seed=seed) for seed in range(30)], "seed"
    )
    for name in (*SPREADS, "sigma0_bias_db", "sigma0_sobol_first", "sigma0_sobol_total"):
        stated = np.sqrt((runs[f"{name}_sampling_error"] ** 2).mean("seed")).values
        ratios = runs[name].std("seed", ddof=1).values[stated > 0] / stated[stated > 0]
        assert ratios.min() > 0.6 and ratios.max() < 1.5, name
    assert hy2jax.budget(UNIFORM, uncertainty=POINTING, draws=16_000, seed=3).equals(runs.isel(seed=3))
    more = hy2jax.budget(UNIFORM, uncertainty=POINTING, draws=16 * 16_384 + 1)
    assert more.draws == 16 * 16_384 + 1024
    assert (more.sigma0_rms_db_sampling_error < 0.4 * runs.sigma0_rms_db_sampling_error.mean("seed")).all()


@pytest.mark.slow
def test_a_cards_calls_give_the_cpus_budget(monkeypatch):
    """A card takes more replicates at once than there are groups."""
    wanted = hy2jax.budget(UNIFORM, uncertainty=POINTING, draws=70_000)
    monkeypatch.setattr(hy2jax.execution.runtime.Runtime, "part_size", lambda *_: 131_072)
    xr.testing.assert_allclose(hy2jax.budget(UNIFORM, uncertainty=POINTING, draws=70_000), wanted, rtol=1e-5, atol=1e-7)


def test_roll_matters_to_the_sides_and_pitch_fore_and_aft():
    for key, peaks in (("roll_deg", [82.5, 97.5, 262.5, 277.5]), ("pitch_deg", [7.5, 172.5, 187.5, 352.5])):
        found = hy2jax.budget(instrument="HY-2C", uncertainty=scaled(POINTING, 0) | {key: 0.1})
        curve = found.sigma0_rms_db_by_azimuth.sel(beam="outer")
        assert curve.sel(antenna_azimuth=peaks).min() > 5 * curve.min()
    assert found.inclination_deg == pytest.approx(66, abs=0.1)
    seen = found.latitude[found.position_rms_m_by_latitude.sel(beam="outer").notnull()]
    assert (seen.min(), seen.max()) == (-72.5, 72.5)  # and half a swath


@pytest.mark.slow
def test_tiny_tolerances_give_the_jacobians_budget():
    """On a yaw-steered satellite with every kind of correction, over a scene that is too bright for noise to count."""
    instrument, corrections = (
        replace(hy2jax.load_instrument("HY-2C"), nadir="geodetic"),
        DATA / "steered_corrections.toml",
    )
    granule = hy2jax.simulate(instrument, corrections, duration_s=40, scene=5.0, speckle=False, yaw_amplitude_deg=80)
    echo = granule.pulse_type == 0
    granule = granule.assign(agc_gain=granule.agc_gain + 6 * echo, slice_power=granule.slice_power * 10 ** (0.6 * echo))
    tolerances = {"roll_deg": 1e-3, "mount_pitch_deg": 1e-3, "yaw_deg": 2e-3, "time_s": 4e-3, "look_deg": 1e-3}
    tolerances |= {
        "gain_db": 4e-4,
        "reference_range_m": 20,
        "beamwidth_elevation_deg": 4e-4,
        "chirp_rate_hz_per_s": 1e6,
    }
    tolerances |= {"slice_gain_db[3]": 2e-3, "agc_slope": 1e-4, "sigma0_offset": 5e-4, "pitch_sin_deg": [1e-3]}
    tolerances |= {"frequency_hz": 1e6, "rotary_cos_db": [1e-3], "zenith_attenuation_db": 3e-4, "loop_loss_db": 5e-4}
    found = hy2jax.budget(granule, None, corrections, uncertainty=tolerances, sigma0_db=5)
    study = hy2jax.sensitivity(granule, None, corrections, uncertainty=tolerances, parameters=list(tolerances))
    study = study.rename(beam="own").rename(beam_name="beam").sel(parameter=found.parameter)
    for name, total, part in (
        ("sigma0_rms_db", study.beam_total_sigma0_uncertainty_db, study.beam_sigma0_error_db),
        ("position_rms_m", study.beam_total_position_uncertainty, study.beam_position_error),
    ):
        np.testing.assert_allclose(found[name], total, rtol=0.01)
        np.testing.assert_allclose(
            found[f"{name.split('_')[0]}_sobol_total"], (part / total) ** 2, rtol=0.04, atol=3e-4
        )
    np.testing.assert_allclose(found.sigma0_linear_rms_db, found.sigma0_rms_db, rtol=0.002)


@pytest.mark.slow
def test_salib_around_simulate_and_process_gives_the_same_budget():
    tolerances = {"roll_deg": 0.12, "slice_gain_db[3]": 0.25, "agc_slope": 0.004}
    wanted, found = salib_budget.both(tolerances, base_draws=64)
    np.testing.assert_allclose(found.sigma0_rms_db, wanted.sigma0_rms_db, rtol=0.07)
    np.testing.assert_allclose(found.sigma0_bias_db, wanted.sigma0_bias_db, atol=0.02)
    np.testing.assert_allclose(found.position_rms_m, wanted.position_rms_m, rtol=0.07)
    np.testing.assert_allclose(found.sigma0_sobol_total, wanted.sigma0_sobol_total, atol=0.1)  # SALib has few draws
    assert wanted.sigma0_sobol_total.min() > 0.1


@pytest.mark.slow
def test_the_agc_is_set_for_the_budgets_scene_and_not_for_the_granules(coastal_pass):
    """This AGC brings each pulse to one level, over bright land and dark sea, as a budget with no granule assumes."""
    power = coastal_pass.slice_power / 10 ** (coastal_pass.agc_gain / 10)
    setting = (-10 * np.log10(power.sum("slice")) - 20).round()
    levelled = coastal_pass.assign(agc_gain=setting, slice_power=(power * 10 ** (setting / 10)).astype("f4"))
    how = {"uncertainty": {"agc_slope": 0.005}, "sigma0_db": -27}
    found, wanted = (hy2jax.budget(own, "HY-2A", **how).sigma0_rms_db for own in (levelled, None))
    np.testing.assert_allclose(found, wanted, rtol=0.15)


@pytest.mark.slow
def test_the_papers_model_loses_the_echo_from_its_slices_too():
    paper, full = (hy2jax.budget(UNIFORM, uncertainty=POINTING, model=kind) for kind in ("paper", "full"))
    np.testing.assert_allclose(paper.sigma0_rms_db, full.sigma0_rms_db, rtol=0.02)


def test_correlated_errors_have_the_indices_and_the_limit_that_are_derived_by_hand():
    """The error is 2 g + l in dB. Yaw and a common azimuth do the same thing, so opposite errors in them cancel."""
    labels = ["gain_db[0]", "loop_loss_db", "yaw_deg", "azimuth_deg[0]"]
    gain, loop, rho = 0.1, 0.15, -0.6
    matrix = np.zeros((4, 4))
    matrix[:2, :2], matrix[2:, 2:] = (
        [[gain**2, rho * gain * loop], [rho * gain * loop, loop**2]],
        [[1e-4, -1e-4], [-1e-4, 1e-4]],
    )
    stated = {"covariance": {"parameters": labels, "matrix": matrix.tolist()}}
    found = hy2jax.budget(instrument="HY-2A", uncertainty=stated, limit=0.1)
    inner, variance = found.sel(beam="inner"), 4 * gain**2 + loop**2 + 4 * rho * gain * loop
    assert found.tolerances == "correlated"
    np.testing.assert_allclose(found.sigma0_rms_db, [variance**0.5, loop], rtol=0.003)
    first = np.array([2 * gain + rho * loop, loop + 2 * rho * gain, 0, 0]) ** 2 / variance
    total = np.array([2 * gain, loop, 0, 0]) ** 2 * (1 - rho**2) / variance
    np.testing.assert_allclose([inner.sigma0_sobol_first, inner.sigma0_sobol_total], [first, total], atol=0.01)
    assert inner.position_rms_m < 0.01 and found.position_rms_m[1] == pytest.approx(155, rel=0.02)
    assert found.tolerance_factor == pytest.approx(
        0.1 / 1.96 / variance**0.5, abs=4 * float(found.tolerance_factor_sampling_error)
    )
    assert 0 < found.tolerance_factor_sampling_error < 0.002


def test_a_700_km_instrument_with_no_granule(capsys, tmp_path):
    (tmp_path / "look.toml").write_text("look_deg = 0.05")
    how = "--instrument", by_hand.instrument_file(tmp_path), "--uncertainty", tmp_path / "look.toml", "--sigma0-db", -25
    how += "--spin", by_hand.SPIN_DEG_PER_S, "-o", tmp_path / "a.nc"
    assert run(capsys, "budget", *how, "--orbit", "700,0")[::2] == (0, "")
    found, hand = xr.load_dataset(tmp_path / "a.nc").squeeze(), by_hand.worked(10**-2.5)
    assert found.snr_db == pytest.approx(decibels(hand.snr), abs=0.03)
    assert found.kp == pytest.approx(hand.kp, rel=0.01)
    assert found.position_rms_m == pytest.approx(
        np.radians(0.05) * hand.slant_range / np.cos(hand.incidence), rel=0.003
    )
    assert found.position_sobol_first == found.position_sobol_total == 1
    status, _, error = run(capsys, "budget", *how, "--orbit", "800,98")
    assert status == 0 and re.search(r"misses its slices in 100.0% .* slant range is 1,15\d,\d+ m", error)
    missed = xr.load_dataset(tmp_path / "a.nc").squeeze()
    assert (
        missed.sigma0_rms_db.isnull() and missed.flagged_fraction == 1 and missed.position_rms_m > found.position_rms_m
    )
    assert run(capsys, "plot", tmp_path / "a.nc", "-o", tmp_path / "a.png")[0] == 0
    status, _, error = run(capsys, "budget", *how, "--orbit", "7000,98")
    assert status == 1 and "low at 7,000 km: the beam 'beam0' misses the Earth" in error


@pytest.mark.slow
def test_a_sea_has_the_error_of_quadrature_and_of_an_inverted_model_function(tmp_path, x64):
    """Round the equator every pulse is nearly alike. The sea here is steeper in incidence than any real one."""
    instrument = hy2jax.load_instrument(by_hand.instrument_file(tmp_path))
    slope_db, exponent, speed, deviation = -2.0, 1.7, 8.0, 0.15
    table = (
        10 ** (slope_db * (gmf.INCIDENCES[:, None, None] - 48) / 10) * np.ones((73, 1)) * 1e-3 * gmf.SPEEDS**exponent
    )
    how = {"orbit": (700, 0), "spin_deg_per_s": by_hand.SPIN_DEG_PER_S, "uncertainty": {"look_deg": deviation}}
    found = hy2jax.budget(None, instrument, wind=speed, gmf={"VV": table}, **how).squeeze()
    track = model.circular_track(700e3, 0.0, 0.0)

    def summed_echo(look, azimuth):
        pulse = model.Pulse(0, 0.0, 0, azimuth, -np.radians(by_hand.SPIN_DEG_PER_S))
        nominal, true = (
            model.locate(instrument, hy2jax.Corrections(look_deg=own), track, pulse) for own in (0.0, look)
        )
        pulse = pulse._replace(doppler_command=2 * nominal.pose.velocity.dot(nominal.axes.z) * 13.4e9 / by_hand.LIGHT)
        sea = lambda ground: 10 ** (slope_db * jax.numpy.degrees(jax.numpy.arccos(ground.cos_incidence)) / 10)  # noqa: E731
        air = 10 ** (-0.02 / true.cos_incidence)
        return air * model.integrate(instrument, true, pulse, sigma0=sea)[1][2:6].sum()

    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    echoes = jax.jit(jax.vmap(jax.vmap(summed_echo, (0, None)), (None, 0)))(
        deviation * nodes, np.arange(8) * np.pi / 4 + 0.4
    )
    ratio, weights = np.asarray(echoes / echoes[:, 4:5]), weights / weights.sum()
    wind = speed * (ratio ** (1 / exponent) - 1)
    assert found.sigma0_rms_db == pytest.approx(np.sqrt(np.mean(decibels(ratio) ** 2 @ weights)), rel=0.02)
    assert found.wind_rms_m_per_s == pytest.approx(np.sqrt(np.mean(wind**2 @ weights)), rel=0.02)
    assert found.wind_bias_m_per_s == pytest.approx(np.mean(wind @ weights), abs=0.003)
    assert found.sigma0_rms_db > 2 * hy2jax.budget(None, instrument, **how).sigma0_rms_db


@pytest.mark.slow
def test_every_kind_of_granule(steady, steady_product):
    wanted = hy2jax.budget(steady, uncertainty=POINTING)
    measured = steady.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", steady_product.sigma0.values))
    for granule in (measured, located(steady, steady_product)):
        xr.testing.assert_allclose(hy2jax.budget(granule, uncertainty=POINTING)[SPREADS], wanted[SPREADS], rtol=0.02)
    whole = hy2jax.budget(measured.assign_attrs(sigma0_from="footprint"), uncertainty=POINTING)
    assert (whole.sigma0_rms_db < 0.02).all()  # no slice can lose the echo
    # A producer chose its slices by uncorrected pointing. They sit askew of the echo, so a further error costs more.
    askew, centred = (hy2jax.budget(own, None, {"roll_deg": 0.4}, uncertainty=POINTING) for own in (measured, steady))
    assert (askew.sigma0_rms_db > 1.5 * centred.sigma0_rms_db).all()
    with pytest.warns(hy2jax.Hy2jaxWarning, match="'outer' has no usable pulse"):
        inner = hy2jax.budget(measured.isel(pulse=slice(None, None, 2)), uncertainty=POINTING)
    np.testing.assert_allclose(inner.position_rms_m, [wanted.position_rms_m[0], np.nan], rtol=0.005)


def test_a_passive_instrument_has_a_budget_of_position_alone(tmp_path):
    found = hy2jax.budget(instrument=scanner(tmp_path, look=0.0), orbit=(800, 0))
    assert found.parameter.values.tolist() == ["roll_deg", "pitch_deg", "yaw_deg", "time_s", "look_deg[0]"]
    ground_speed = (np.sqrt(3.986004418e14 / 7_178_137**3) - 7.292115e-5) * 6_378_137
    assert found.position_rms_m == pytest.approx(
        np.hypot(3**0.5 * np.radians(0.1) * 800e3, 0.1 * ground_speed), rel=0.003
    )
    assert found.sigma0_rms_db.isnull() and found.sigma0_sobol_total.isnull().all()
    assert len(hy2jax.plot(found).axes) == 3
    with pytest.raises(hy2jax.InputError, match="has no .radar., so its budget is of position alone"):
        hy2jax.budget(instrument=scanner(tmp_path), limit=0.2)


@pytest.mark.slow
def test_an_attitude_historys_errors_and_the_terrain_reach_the_budget():
    granule, seconds = quiet_pass(over=(31, 88), surface="earth"), np.array([-5, 50, 105])
    start = granule.time.values[0]
    history = {"time": [datetime.fromisoformat(str(own)[:19]) for own in at(seconds, start)], "roll_deg": [0.1, 0.2, 0]}
    fit = {"attitude_history": history, "uncertainty": {"attitude_history": {"roll_deg": [0.01, 0.05, 0.02]}}}
    found, product = (
        hy2jax.budget(granule, None, fit, uncertainty=fit),
        hy2jax.process(granule, None, fit, uncertainty=fit),
    )
    wanted = np.sqrt((product.position_uncertainty**2).groupby(product.beam).mean())
    np.testing.assert_allclose(found.position_rms_m, wanted, rtol=0.02)
    np.testing.assert_allclose(found.position_sobol_total.sel(parameter="attitude_history.roll_deg"), 1)
    study = hy2jax.sensitivity(granule, None, fit, uncertainty=fit, parameters="roll_deg")
    np.testing.assert_allclose(study.beam_history_position_error, wanted, rtol=1e-5)
    assert hy2jax.plot(study).axes[3].get_yticklabels()[0].get_text().startswith("attitude_history")


def test_wide_tolerances_are_warned_of_or_refused_and_a_limit_may_never_be_reached():
    with pytest.warns(hy2jax.Hy2jaxWarning, match=r"% of the draws the true echo of the beam '\w+' misses"):
        wide = hy2jax.budget(UNIFORM, uncertainty=scaled(POINTING, 10), limit=0.2)
    assert wide.missed_fraction.min() > 0.1 and wide.tolerance_factor == pytest.approx(0.044, abs=0.002)
    with pytest.raises(
        hy2jax.InputError, match=r"is so wide that the beam 'inner' misses the Earth in \d+% of the draws"
    ):
        hy2jax.budget(UNIFORM, uncertainty=scaled(POINTING, 300))
    with pytest.warns(hy2jax.Hy2jaxWarning, match="at or below zero.* nor the 95th percentile"):
        black = hy2jax.budget(UNIFORM, uncertainty={"sigma0_offset": 1e-4}, sigma0_db=-40)
    np.testing.assert_allclose(black.missed_fraction, 0.159, atol=0.003)  # beyond one deviation
    with pytest.warns(hy2jax.Hy2jaxWarning, match="still holds"):
        exact = hy2jax.budget(UNIFORM, uncertainty=scaled(POINTING, 0), limit=0.2)
    assert exact.sigma0_rms_db.max() < 1e-9 and exact.position_rms_m.max() < 1e-6
    assert not exact.sigma0_sobol_total.any() and not exact.sigma0_p95_db.any()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"instrument": None}, "needs a granule, or else an instrument"),
        ({"orbit": (-5, 98)}, "altitude must be from 100 to 50,000 km, not -5"),
        ({"orbit": (700e3, 98)}, "km, not 700000"),
        ({"orbit": (700, 190)}, "inclination must be from 0 to 180"),
        ({"orbit": (np.nan, 98)}, "altitude must be"),
        ({"orbit": 700}, "must be an altitude in km and an inclination"),
        ({"orbit": (700, 98), "granule": UNIFORM}, "orbit: is only for a budget with no granule"),
        ({"spin_deg_per_s": np.inf}, "spin: must be within"),
        ({"surface": "earth"}, "surface: is only for a budget of a granule"),
        ({"draws": 10**9}, "the limit of 100,000,000"),
        ({"draws": 0}, "whole number from 1"),
        ({"seed": -1}, "seed: must be a whole number"),
        ({"limit": 0}, "limit: must be from"),
        ({"limit": "0.2"}, "limit: must be a number"),
        ({"sigma0_db": np.nan}, "sigma0: must be from"),
        ({"wind": 0}, "wind: must be from 2 to 25 m/s"),
        ({"wind": 7, "sigma0_db": -20}, "give only one"),
        ({"gmf": "tables"}, "give a wind too"),
        ({"uncertainty": {"roll_deg": -0.1}}, "none negative"),
        ({"uncertainty": {"rol_deg": 0.1}}, "did you mean 'roll_deg'"),
        ({"uncertainty": {"roll_deg": 400}}, "the most is 360"),
        ({"uncertainty": {"time_s": 30}}, "only for a minute"),
        ({"uncertainty": {"beamwidth_azimuth_deg": 0.6}}, "its value of 1.5, it would not be positive"),
        ({"uncertainty": {"pulse_width_s": 0.001}}, "its value of 0.0015, it would not be positive"),
        ({"uncertainty": {"covariance": {"parameters": ["look_deg"], "matrix": [[1]]}}}, "by its index"),
    ],
)
def test_what_is_impossible_is_refused_with_its_cause(given, message):
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.budget(**{"instrument": "HY-2A"} | given)


def test_an_input_is_not_overwritten(capsys, steady, tmp_path):
    steady.to_netcdf(tmp_path / "a.nc")
    status, _, error = run(capsys, "budget", tmp_path / "a.nc", "-o", tmp_path / "a.nc")
    assert status == 1 and "is also an input" in error
