"""Faults that the fit is not told of. Each is put into a sound granule by hand, so the simulator has no part in it."""

import re
import shlex
import tomllib
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from support import HIDDEN, distance, errors_of, located, run, shared

import hy2jax
from hy2jax.fit.clues import by_land
from hy2jax.fit.gather import _Job, gather
from hy2jax.fit.history.knots import affordable_step_s
from hy2jax.fit.receiver import Internal, internal_of, merged_internal
from hy2jax.fit.request import request_of
from hy2jax.fit.run import problem_of

SLICES = np.linspace(-0.5, 0.5, 8) - 0.9 * np.linspace(-1, 1, 8) ** 4
PLACES = ["latitude", "longitude"]


def wandering(granule, size=0.04):
    seconds = (granule.attitude_time - granule.attitude_time[0]).values / np.timedelta64(1, "s")
    roll, pitch = size * np.sin(seconds / 25) + 0.06 * (seconds > 250), size * np.cos(seconds / 30)
    return granule.assign(platform_roll=granule.platform_roll - roll, platform_pitch=granule.platform_pitch - pitch)


def gained(granule, decibels):
    return granule.assign(slice_power=granule.slice_power * (10 ** (decibels / 10)).astype("f4"))


def fitted(granule, **how):
    with warnings.catch_warnings(action="ignore", category=hy2jax.Hy2jaxWarning):
        return hy2jax.fit_pointing(granule, **how)


@pytest.fixture(scope="module")
def left(coastal_pass):
    """How far a granule's places are from the truth under some corrections: the rms, in metres."""
    truth = hy2jax.process(coastal_pass, corrections=HIDDEN, variables=PLACES)
    return lambda granule, given: np.sqrt(
        np.nanmean(distance(hy2jax.process(granule, corrections=given, variables=PLACES), truth) ** 2)
    )


@pytest.mark.slow
def test_a_wander_is_named_and_a_history_mends_it(coastal_pass, left, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wandering(coastal_pass).to_netcdf("pass.nc")
    assert run(capsys, "fit-pointing", "pass.nc", "-o", "plain.toml")[0] == 0
    plain = tomllib.loads((tmp_path / "plain.toml").read_text())
    assert plain["quality"]["advice"] == ["attitude_history"]
    assert 0.5 < plain["fit"]["location_error_m"] / left("pass.nc", "plain.toml") < 2
    command = shlex.split(plain["quality"]["command"].replace("--attitude-history 60.0", "--attitude-history 30"))
    assert run(capsys, *command[1:])[0] == 0
    saved = tomllib.loads((tmp_path / "refit.toml").read_text())
    assert saved["quality"]["consistent"]
    assert np.diff(saved["attitude_history"]["time"])[0].seconds == 30
    assert "ground" in saved["fit"]["pulses"]
    assert left("pass.nc", "refit.toml") < min(
        2 * saved["fit"]["location_error_m"], 0.4 * left("pass.nc", "plain.toml")
    )
    assert "<h2>Attitude history" in (tmp_path / "refit.html").read_text()
    stated = hy2jax.process("pass.nc", corrections="refit.toml", uncertainty="refit.toml").position_uncertainty
    assert float(np.sqrt((stated**2).mean())) == pytest.approx(saved["fit"]["location_error_m"], rel=0.1)
    again = fitted("pass.nc", corrections="refit.toml")  # which keeps the history, and finds nothing more
    assert again.quality.consistent
    assert again.location_shift_m < saved["fit"]["location_error_m"]
    assert again.location_error_m == pytest.approx(saved["fit"]["location_error_m"], rel=0.15)


@pytest.mark.slow
def test_a_wander_is_named_in_granules_that_are_months_apart(coastal_pass):
    early, late = (wandering(coastal_pass).isel(pulse=slice(181 * start, 181 * (start + 210))) for start in (0, 210))
    late = late.assign({n: late[n] + np.timedelta64(300, "D") for n in ("time", "ephemeris_time", "attitude_time")})
    fit = fitted(iter([late, early]))
    assert fit.quality.advice == ["attitude_history"]
    assert "--attitude-history 60.0" in fit.quality.command


def test_the_advised_knots_are_as_close_as_a_history_can_hold():
    day = np.datetime64("2025-01-01T00:00:00") + np.array([[0, 86_000]]) * np.timedelta64(1, "s")
    days = np.arange(30)[:, None] * np.timedelta64(1, "D")
    assert affordable_step_s(day + 100 * days[:8], 60) == 60
    assert affordable_step_s(day + days, 60) == 240  # 43,200 knots at 60 s, and 10,800 at 240


def test_a_history_gets_as_many_echoes_from_a_day_of_short_files_as_from_long_ones(coastal_pass):
    request = request_of(False, None, None, None, {}, attitude_history=60.0)
    alone, of_a_day, of_a_month = (len(_Job(request, n, {})(coastal_pass).samples["echo"]) for n in (1, 205, 6000))
    assert alone == of_a_day > 15 * of_a_month


@pytest.mark.slow
def test_knots_too_far_apart_are_named_and_auto_draws_them_closer(coastal_pass, left):
    granule = wandering(coastal_pass)
    fit = fitted(granule, attitude_history=300, free="auto")
    assert "changes between knots 300 s apart" in fit.notes[0]
    assert np.diff(fit.corrections.attitude_history.seconds)[0] == 60
    assert left(granule, fit.corrections) < 2 * fit.location_error_m


@pytest.mark.slow
def test_auto_drops_a_history_that_finds_nothing(coastal_pass, monkeypatch):
    for name, value in (("_WEATHER_ODDS", -np.inf), ("_WANDER_M", 0), ("is_unsteady", lambda *_: True)):
        monkeypatch.setattr(f"hy2jax.fit.wandering.{name}", value)  # a false alarm, as a front can raise
    fit = hy2jax.fit_pointing(coastal_pass, free="auto")
    assert fit.notes[0].startswith("An attitude history was tried, and not kept")
    assert (fit.corrections.attitude_history, fit.quality.consistent) == (None, True)


@pytest.mark.slow
def test_a_short_history_states_the_error_of_other_times(coastal_pass, tmp_path):
    """Roll jumps between the two stretches, and the first one's mean has gone into the constants."""
    granule = wandering(coastal_pass, 0.06)
    early, late = (granule.isel(pulse=slice(181 * start, 181 * stop)) for start, stop in ((130, 240), (300, 420)))
    fitted(early, attitude_history=30).save(path := tmp_path / "fit.toml")
    with pytest.warns(hy2jax.Hy2jaxWarning, match="history"):
        product = hy2jax.process(late, corrections=path, uncertainty=path)
    true = hy2jax.process(coastal_pass.isel(pulse=slice(181 * 300, 181 * 420)), corrections=HIDDEN)
    stated = float(np.sqrt((product.position_uncertainty**2).mean()))
    assert 0.3 < hy2jax.location_difference(product, true) / stated < 2  # it is one draw of such an error
    other = fitted(late, corrections=path)  # whose constants the history does not depart from
    assert (other.corrections.attitude_history, other.uncertainty.history) == (None, None)
    assert any("history" in note and "is left out" in note for note in other.notes)


def test_land_and_sea_give_the_azimuths_zero_and_the_clock(coastal_pass):
    request = request_of(False, None, None, None, {}, method="echo")
    gathered = gather(coastal_pass, request, None, None, None)
    problem, (swath, pulses) = problem_of(gathered, request, ()), (gathered.swath, gathered.swath.pulses)
    assert by_land(problem, swath) is None
    found = by_land(problem, replace(swath, pulses=pulses._replace(azimuth=pulses.azimuth - np.radians(37))))
    assert int(re.search(r"wrong zero, by about (\d+) degrees", found.fault)[1]) == pytest.approx(37, abs=1)
    slow = gather(coastal_pass.assign(time=coastal_pass.time - np.timedelta64(37, "s")), request, None, None, None)
    assert by_land(problem, slow.swath).time_s == pytest.approx(37, abs=2)


@pytest.mark.slow
def test_coasts_alone_follow_the_attitude_of_a_located_granule(coastal_pass, left):
    wrong = wandering(coastal_pass, 0.12)
    product = hy2jax.process(wrong)
    whole = (product.total_power - product.noise_power) / product.calibration_power
    granule = located(wrong, product.assign(sigma0=whole / whole.mean() / 20)).assign_attrs(sigma0_from="footprint")
    fit = fitted(granule, attitude_history=30)
    assert set(fit.pulses) == {"coast"}
    assert left(granule, fit.corrections) < min(2 * fit.location_error_m, 1500) < 3000 < left(granule, HIDDEN)


@pytest.mark.slow
def test_lbfgs_finds_the_same_history(coastal_pass):
    fits = [fitted(wandering(coastal_pass), attitude_history=30, optimizer=own) for own in ("gauss-newton", "lbfgs")]
    apart = np.subtract(*(fit.corrections.attitude_history.angles_deg for fit in fits))
    assert np.abs(apart / fits[0].uncertainty.history.angles_deg).max() < 1
    assert np.abs((fits[0].values - fits[1].values) / fits[0].deviations).max() < 0.5


@pytest.mark.slow
def test_a_receiver_that_is_not_flat_is_a_nuisance(coastal_pass):
    fit = hy2jax.fit_pointing(gained(coastal_pass, SLICES), free="auto")
    assert fit.notes[0] == "Nothing more was freed: the fit is consistent."
    assert np.abs(errors_of(fit, HIDDEN) / fit.deviations).max() < 3
    by_coasts = fitted(gained(coastal_pass, SLICES), method="coast").corrections.slice_gain_db  # the noise's own
    np.testing.assert_allclose(by_coasts, SLICES - SLICES.mean(), atol=0.15)
    gains, deviations = np.transpose([fit.nuisance[f"slice_gain_db[{n}]"] for n in range(8)])
    assert np.abs((gains - gains.mean() - SLICES + SLICES.mean()) / deviations).max() < 2.5 < 0.25 / deviations.max()


def test_a_ripple_of_the_noise_alone_is_no_gain():
    ripple, none = 0.087 * np.cos(0.9 * np.arange(8)), np.zeros(8)
    assert not Internal(ripple - ripple.mean(), none, np.zeros((2, 2)), 0).slice_gains(none)[0].any()
    gains, _ = Internal(SLICES - SLICES.mean(), none, np.zeros((2, 2)), 0).slice_gains(none)
    np.testing.assert_allclose(gains, SLICES - SLICES.mean(), atol=0.04)


def test_gains_that_came_from_the_noise_are_no_surer_the_second_time():
    internal = Internal(SLICES - SLICES.mean(), np.zeros(8), np.zeros((2, 2)), 0)
    gains, deviation = internal.slice_gains(np.zeros(8))
    assert internal.slice_gains(gains)[1] == deviation > 0.07


def test_a_scrap_of_a_granule_does_not_outweigh_a_whole_one(coastal_pass):
    parts = [internal_of(hy2jax.prepare(own)) for own in (coastal_pass, coastal_pass.isel(pulse=slice(18_100, 18_462)))]
    assert np.abs(merged_internal(parts).noise_db - parts[0].noise_db).max() < 0.01 < np.ptp(parts[1].noise_db) / 10


def test_an_agc_in_the_wrong_unit_is_refused_as_a_slope(coastal_pass):
    with pytest.raises(hy2jax.InputError, match=r"wrong sign or unit: the receiver's powers move by -1\.00 dB"):
        hy2jax.fit_pointing(coastal_pass.assign(agc_gain=-coastal_pass.agc_gain), free="roll_deg,agc_slope")


@pytest.mark.parametrize("slope", [0, 0.02])
def test_the_agcs_slope_from_the_loop_and_from_the_noise_under_the_echoes(coastal_pass, slope):
    """This AGC follows the echoes, which the noise under them must not take for a slope."""
    internal = internal_of(hy2jax.prepare(gained(coastal_pass, slope * coastal_pass.agc_gain.values[:, None])))
    for source in np.eye(2):
        found = internal._replace(slopes=internal.slopes * source[:, None]).agc_slope(0.0)
        assert abs(found.value - slope) < 3 * found.error < 0.01


@pytest.mark.slow
def test_auto_frees_the_agcs_slope_of_a_granule_from_separate_code(capsys, tmp_path):
    """Its calibration and noise pulses each have one gain setting, so only the echoes can tell."""
    granule = xr.load_dataset(shared("reference/hainan_l1a.nc"))
    gained(granule, 0.02 * granule.agc_gain.values[:, None]).to_netcdf(tmp_path / "pass.nc")
    status, out, _ = run(capsys, "fit-pointing", tmp_path / "pass.nc", "--free", "auto", "-o", tmp_path / "fit.toml")
    saved = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert (status, saved["quality"]["consistent"]) == (0, True)
    assert "Step 1 freed agc_slope. Why: The receiver's powers vary with the AGC setting" in out
    assert abs(saved["agc_slope"] - 0.02) < min(0.003, 3 * saved["uncertainty"]["agc_slope"])


@pytest.mark.slow
@pytest.mark.parametrize("ahead_ms", [1500, 18_000])
def test_auto_finds_a_clock_that_is_ahead(coastal_pass, left, ahead_ms):
    """The second is GPS time, which puts the cells 116 km off. The granules come as an iterator, and are read again."""
    granule = coastal_pass.assign(time=coastal_pass.time + np.timedelta64(ahead_ms, "ms"))
    fit = fitted(iter([granule]), free="auto")
    assert fit.notes[0].startswith("Step 1 freed time_s. Why:")
    assert (fit.quality.consistent, fit.labels[6:]) == (True, ("time_s",))
    assert left(granule, fit.corrections) < 2 * fit.location_error_m < 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wrong", "words"),
    [
        ("slice_power", lambda values: values[:, ::-1], "slices are in reverse order"),
        ("doppler_command", np.negative, "Doppler command has the wrong sign"),
        ("antenna_azimuth", lambda values: -values % 360, "azimuth runs in the wrong sense"),
        ("antenna_azimuth", lambda values: (180 - values) % 360, "`zero_deg` to 180 minus its present value"),
        ("platform_pitch", np.negative, "pitch has the wrong sign"),
        ("agc_gain", lambda values: values / 2, "powers move by 2.00 dB for each dB"),
        ("beam", lambda values: 1 - values, "beams are swapped"),
    ],
)
def test_a_wrong_convention_is_the_first_finding(coastal_pass, left, name, wrong, words):
    granule = coastal_pass.assign({name: coastal_pass[name].copy(data=wrong(coastal_pass[name].values))})
    fit = fitted(granule)
    assert words in fit.quality.findings[0]
    assert not fit.quality.advice
    assert 0.5 < fit.location_error_m / left(granule, fit.corrections) < 2


@pytest.mark.slow
def test_reversed_slices_are_named_though_the_attitude_wanders_too(coastal_pass):
    fit = fitted(wandering(coastal_pass).isel(slice=slice(None, None, -1)))
    assert "slices are in reverse order" in fit.quality.findings[0]
    assert not fit.quality.advice


@pytest.mark.slow
def test_a_history_does_not_hide_a_wrong_sign(coastal_pass):
    """The satellite nods, and reports that faithfully but for the sign."""
    time = coastal_pass.attitude_time.values
    nod = 0.04 * np.sin((time - time[0]) / np.timedelta64(25, "s"))
    truth = HIDDEN | {"attitude_history": {"time": time, "pitch_deg": nod}}
    granule = hy2jax.simulate("HY-2A", truth, duration_s=420, over=(10, 112), seed=5)
    fit = fitted(granule.assign(platform_pitch=-(granule.platform_pitch + nod)), attitude_history=30)
    assert "pitch has the wrong sign" in fit.quality.findings[0]


@pytest.mark.slow
def test_coasts_leave_the_range_to_the_echo(coastal_pass):
    """They see the slices' ends faintly, and the noise's leak at a coast looks the same."""
    fit = fitted(coastal_pass, method="coast", free="roll_deg,pitch_deg,look_deg,azimuth_deg,reference_range_m")
    assert fit.inseparable == ["reference_range_m[0]", "reference_range_m[1]"]
    assert fit.deviations[-2:] == pytest.approx(3000, rel=0.01)  # the prior's


@pytest.mark.slow
def test_auto_finds_the_pitch_of_real_smmr_and_constants_own_up_to_it():
    names = "36131165", "36231179", "36331193", "36331205"
    *passes, left_out = (hy2jax.import_granule(shared(f"real/smmr/gsx_84.{name}.nc"), "smmr") for name in names)
    fit = fitted(passes, free="auto")
    assert fit.notes[0].startswith("Step 1 freed pitch_cos_deg, pitch_sin_deg.")
    assert hy2jax.coast_check(hy2jax.process(left_out, corrections=fit.corrections)).systematic_m < 4000
    blind = fitted([*passes[:2], left_out])  # no key explains these three, for only the other shows the error clearly
    products = [hy2jax.process(passes[1], corrections=own.corrections) for own in (blind, fit)]
    assert any("displaced from place to place" in note for note in blind.notes)
    assert 0.5 < blind.location_error_m / hy2jax.location_difference(*products) < 2
