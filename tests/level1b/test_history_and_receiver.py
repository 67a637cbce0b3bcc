"""`[attitude_history]`, `slice_gain_db` and `agc_slope`, against granules that are spoilt by hand."""

import tomllib
from datetime import datetime

import numpy as np
import pytest
import tomli_w
from support import EPOCH, at, decibels, distance, located, quiet_pass, run

import hy2jax

SECONDS = np.array([-10, 20, 45, 46, 80, 110.0])
ANGLES = np.array([[0, 4, -2, 5, 1, 3], [2, -3, 1, -4, 0, 2], [1, 1, -5, -5, 2, 0]]) / 100
HISTORY = {"time": at(SECONDS), "roll_deg": ANGLES[0], "pitch_deg": ANGLES[1], "yaw_deg": ANGLES[2]}
GAINS = np.array([-1.4, -0.6, -0.1, 0.2, 0.3, 0.3, 0.1, -0.4])


def misreported(granule):
    seconds = (granule.attitude_time.values - EPOCH) / np.timedelta64(1, "s")
    names = ("platform_roll", "platform_pitch", "platform_yaw")
    return granule.assign(
        {name: granule[name] - np.interp(seconds, SECONDS, own) for name, own in zip(names, ANGLES, strict=True)}
    )


def spoilt(granule):
    gain = 10 ** ((GAINS + 0.02 * granule.agc_gain.values[:, None]) / 10)
    return granule.assign(slice_power=granule.slice_power * gain.astype("f4"))


def test_a_history_undoes_the_same_error_of_the_reported_attitude(steady, steady_product):
    wrong = misreported(steady)
    assert np.median(distance(hy2jax.process(wrong), steady_product)) > 500
    mended = hy2jax.process(wrong, corrections={"attitude_history": HISTORY})
    apart = distance(mended, steady_product)
    assert np.quantile(apart, 0.8) < 1  # the rest is near the corners, which the attitude's spline rounds
    assert np.sqrt(np.mean(apart**2)) < 25
    stored = tomllib.loads(mended.attrs["hy2jax_corrections"])
    assert distance(hy2jax.process(wrong, corrections=stored), mended).max() < 1e-3


@pytest.mark.slow
def test_a_history_holds_in_float32_and_turns_a_located_granule(steady, steady_product):
    given = {"attitude_history": HISTORY}
    moved = hy2jax.process(steady, corrections=given)
    assert distance(hy2jax.process(steady, corrections=given, precision="float32"), moved).max() < 10
    assert np.nanmax(distance(hy2jax.process(located(steady, steady_product), corrections=given), moved)) < 10


def test_away_from_its_times_a_history_does_nothing_and_says_so(steady, steady_product):
    seconds = np.array([-5, 0, 30, 4000, 4010, 4020])
    with pytest.warns(hy2jax.Hy2jaxWarning, match="away from the times"):
        product = hy2jax.process(steady, corrections={"attitude_history": {"time": at(seconds), "roll_deg": [0.1] * 6}})
    apart, time = distance(product, steady_product), (steady.time.values - EPOCH) / np.timedelta64(1, "s")
    assert apart[time < 30].min() > 1000
    assert apart[time > 34].max() < 1e-3


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"time": at([0, 5, 5])}, r"time\[2\]"),
        ({"time": at([0])}, "at least two"),
        ({"time": [0, 60]}, "must be a UTC time"),
        ({"time": ["noon", "one"]}, "not a UTC time"),
        ({"time": at([0, 5]), "roll_deg": [1, 2, 3]}, "'roll_deg' has 3 value"),
        ({"time": at([0, 5]), "roll_deg": [1, np.nan]}, "finite"),
        ({"time": at([0, 5]), "rol_deg": [1, 2]}, "roll_deg"),
        ({"roll_deg": [1, 2]}, "time' is missing"),
    ],
)
def test_a_bad_history_is_refused_with_its_cause(table, cause):
    with pytest.raises(hy2jax.InputError, match=cause):
        hy2jax.load_corrections({"attitude_history": table})


def test_a_history_reads_its_times_in_any_zone_or_as_text(tmp_path):
    path = tmp_path / "history.toml"
    path.write_text(
        '[attitude_history]\ntime = [2024-03-01T20:00:00+08:00, 2024-03-01T12:01:00, "2024-03-01 12:02"]\n'
        "roll_deg = [1, 2, 3]\n"
    )
    assert hy2jax.load_corrections(path).attitude_history.seconds.tolist() == [43_200, 43_260, 43_320]


def test_the_receivers_keys_undo_its_faults_and_the_mean_gain_does_nothing(steady, steady_product):
    wrong = spoilt(steady)
    assert np.nanmax(abs(decibels(hy2jax.process(wrong).sigma0 / steady_product.sigma0))) > 0.2
    for mean in (0, 3):
        mended = hy2jax.process(wrong, corrections={"slice_gain_db": GAINS + mean, "agc_slope": 0.02})
        assert np.nanmax(abs(decibels(mended.sigma0 / steady_product.sigma0))) < 0.002
    index = np.flatnonzero(steady.pulse_type == 0)[::500]
    split = hy2jax.prepare(wrong, corrections={"slice_gain_db": GAINS, "agc_slope": 0.02}).echo_and_noise(index)
    np.testing.assert_allclose(np.sum(split, axis=0), np.sum(hy2jax.prepare(steady).echo_and_noise(index), 0), 1e-4)


def test_slice_gains_must_suit_the_instrument_and_the_granule(steady, steady_product):
    with pytest.raises(hy2jax.InputError, match="has 3 value.*8 slice"):
        hy2jax.process(steady, corrections={"slice_gain_db": [0, 1, 0]})
    with pytest.warns(hy2jax.Hy2jaxWarning, match="'agc_slope' cannot be applied"):
        hy2jax.prepare(located(steady, steady_product), corrections={"agc_slope": 0.01})


def test_the_simulator_makes_each_fault_as_it_is_made_by_hand(steady, capsys, tmp_path):
    faulty = quiet_pass(corrections={"slice_gain_db": GAINS, "agc_slope": 0.02})
    before = [own.slice_power.values / 10 ** (own.agc_gain.values[:, None] / 10) for own in (faulty, steady)]
    np.testing.assert_allclose(
        decibels(before[0] / before[1]), GAINS + 0.02 * faulty.agc_gain.values[:, None], atol=1e-4
    )
    np.testing.assert_array_equal(quiet_pass(wrong_convention="slice-order").slice_power, steady.slice_power[:, ::-1])
    status, _, said = run(capsys, "simulate", "--wrong-convention", "rol-sign", "-o", tmp_path / "a.nc")
    assert status
    assert "roll-sign" in said


@pytest.mark.slow
def test_the_simulators_wander_is_undone_by_its_true_corrections():
    granule = quiet_pass(attitude_wander_deg=0.1, attitude_jump_deg=0.2)
    truth = tomllib.loads(granule.attrs["hy2jax_true_corrections"])
    assert np.abs(np.diff(truth["attitude_history"]["pitch_deg"])).max() == pytest.approx(0.2, abs=0.03)
    spread = [
        np.nanquantile(abs(decibels(hy2jax.process(granule, corrections=own).sigma0) + 15), 0.95)
        for own in (None, truth)
    ]
    assert spread[1] < 0.01 < 0.2 < spread[0]


@pytest.mark.slow
def test_sensitivity_and_uncertainty_follow_the_new_keys(tmp_path):
    steady = quiet_pass(scene=3.0)
    steady["agc_gain"] = steady.agc_gain + 6 * (echo := steady.pulse_type == 0)
    steady["slice_power"] = steady.slice_power * (10 ** (0.6 * echo)).astype("f4")
    start = {"slice_gain_db": GAINS, "agc_slope": 0.01, "attitude_history": HISTORY}
    found = hy2jax.sensitivity(steady, corrections=start, parameters="slice_gain_db[4],agc_slope,roll_deg")
    for label, key, step in (
        ("slice_gain_db[4]", "slice_gain_db", np.eye(8)[4] / 10),
        ("agc_slope", "agc_slope", 1e-3),
    ):
        up, down = (hy2jax.process(steady, corrections=start | {key: start[key] + sign * step}) for sign in (1, -1))
        slope = decibels(up.sigma0 / down.sigma0) / (2 * np.sum(step))
        # The scene's noise is estimated anew in `process`, and held in the derivative; so the scene is bright.
        assert np.nanmedian(abs(found.sigma0_db_jacobian.sel(parameter=label) - slope)) < 0.1 * np.nanmedian(abs(slope))
    errors, path = np.array([1, 1, 4, 4, 2, 2]) / 100, tmp_path / "fit.toml"
    history = {"time": [datetime.fromisoformat(str(own)[:19]) for own in at(SECONDS)], "roll_deg": ANGLES[0].tolist()}
    stated = {"parameters": ["roll_deg"], "matrix": [[0.01**2]]}
    uncertainty = {"roll_deg": 0.01, "attitude_history": {"roll_deg": errors.tolist()}}
    path.write_text(tomli_w.dumps({"attitude_history": history, "uncertainty": uncertainty, "covariance": stated}))
    product = hy2jax.process(steady, corrections=path, uncertainty=path)
    own = np.interp((steady.time.values - EPOCH) / np.timedelta64(1, "s"), SECONDS, errors)
    per_degree = np.hypot(found.east_jacobian, found.north_jacobian).sel(parameter="roll_deg")
    np.testing.assert_allclose(product.position_uncertainty, per_degree * np.hypot(own, 0.01), 0.01)
    for tolerances, constant in ((uncertainty, 0.01), ({"attitude_history": uncertainty["attitude_history"]}, 0)):
        path.write_text(tomli_w.dumps({"attitude_history": history, "uncertainty": tolerances}))  # as written by hand
        product = hy2jax.process(steady, corrections=path, uncertainty=path)
        np.testing.assert_allclose(product.position_uncertainty, per_degree * np.hypot(own, constant), 0.01)
