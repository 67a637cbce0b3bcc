"""Faults in time tags, azimuths, fixes and powers: only the bad pulses are flagged, and the rest keep their values."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from support import EPOCH, at, bad, distance, measured, polar_orbit, quiet_pass, scanner

import hy2jax
from hy2jax import Flag
from hy2jax.granule.navigation.orbit import fitted_orbit, states_at
from hy2jax.granule.scan.timing import out_of_order
from hy2jax.io.level1a import Ephemeris

SECOND = np.timedelta64(1, "s")


def assert_only(product, clean, pulses, flag=Flag.DO_NOT_USE, metres=0.01):
    assert bad(product, clean) == list(pulses)
    assert (product.quality_flag[list(pulses)] & (flag | 1) == flag | 1).all()
    assert np.isnan(product.sigma0[list(pulses)]).all()
    rest = np.setdiff1d(np.arange(product.sizes["pulse"]), pulses)
    assert distance(product, clean)[rest].max() < metres
    np.testing.assert_allclose(product.sigma0[rest], clean.sigma0[rest], rtol=2e-4)


@pytest.mark.parametrize(
    ("pulse", "stamp", "flag"),
    [
        (0, lambda time: np.datetime64("1970-01-01"), Flag.NO_EPHEMERIS),
        (700, lambda time: np.datetime64("1970-01-01"), Flag.NO_EPHEMERIS),
        (0, lambda time: np.datetime64("NaT", "ns"), Flag.BAD_TIME),
        (700, lambda time: np.datetime64("NaT", "ns"), Flag.BAD_TIME),
        (700, lambda time: time[699], Flag.BAD_TIME),
        (700, lambda time: time[700] - 2 * SECOND, Flag.BAD_TIME),
        (700, lambda time: time[700] + 30 * SECOND, Flag.BAD_TIME),
        (700, lambda time: np.datetime64("2200-01-01"), Flag.NO_EPHEMERIS),
    ],
)
def test_one_bad_time_tag(steady, steady_product, pulse, stamp, flag):
    steady["time"][pulse] = stamp(steady.time.values)
    assert_only(hy2jax.process(steady), steady_product, [pulse], flag)


@pytest.mark.parametrize(
    ("name", "value", "flag", "located"),
    [
        ("beam", 255, Flag.BAD_BEAM, False),
        ("beam", 2, Flag.BAD_BEAM, False),
        ("antenna_azimuth", np.nan, Flag.BAD_AZIMUTH, False),
        ("antenna_azimuth", -9999, Flag.BAD_AZIMUTH, False),
        ("antenna_azimuth", 0, Flag.BAD_AZIMUTH, False),
        ("slice_power", np.nan, Flag.BAD_SIGNAL, True),
        ("slice_power", np.inf, Flag.BAD_SIGNAL, True),
        ("slice_power", 0, Flag.BAD_SIGNAL, True),
        ("slice_power", -1, Flag.BAD_SIGNAL, True),
        ("agc_gain", np.nan, Flag.BAD_SIGNAL, True),
        ("doppler_command", np.nan, Flag.BAD_SIGNAL, True),
        ("pulse_type", 9, Flag.BAD_SIGNAL, True),
    ],
)
def test_one_bad_value(steady, steady_product, name, value, flag, located):
    steady["beam"] = steady.beam.astype("u1")
    steady[name][704] = value
    product = hy2jax.process(steady)
    assert_only(product, steady_product, [704], flag)
    assert np.isfinite(product.latitude[704]) == located


@pytest.mark.parametrize("missing", [slice(960, 1056), slice(1000, 1001), slice(2000, 9000)])
def test_missing_pulses_disturb_no_others(steady, steady_product, missing):
    kept = np.delete(np.arange(steady.sizes["pulse"]), missing)
    assert_only(hy2jax.process(steady.isel(pulse=kept)), steady_product.isel(pulse=kept), [])


@pytest.mark.parametrize(
    "order",
    [lambda n: np.random.default_rng(0).permutation(n), lambda n: np.arange(n)[::-1], lambda n: np.r_[0:n:2, 1:n:2]],
)
def test_a_file_in_another_order_keeps_that_order(steady, steady_product, order):
    index = order(steady.sizes["pulse"])
    assert_only(hy2jax.process(steady.isel(pulse=index)), steady_product.isel(pulse=index), [])


@given(st.lists(st.integers(0, 12), min_size=1, max_size=9))
def test_the_fewest_time_tags_are_given_up(stamps):
    time = np.array(stamps, float)
    kept = time[~out_of_order(time, np.zeros(len(time)), np.zeros(len(time)))]
    subsets = ([stamp for bit, stamp in enumerate(stamps) if mask >> bit & 1] for mask in range(2 ** len(stamps)))
    assert (np.diff(kept) > 0).all()
    assert len(kept) == max(len(subset) for subset in subsets if (np.diff(subset) > 0).all())


def test_midnight():
    product = hy2jax.process(quiet_pass(start="2024-02-29T23:59:57", duration_s=6))
    assert (product.quality_flag[product.pulse_type == 0] == 0).all()
    inner = product.isel(pulse=slice(0, None, 2))
    assert np.ptp(distance(inner.isel(pulse=slice(1, None)), inner.isel(pulse=slice(None, -1)))) < 300


def test_the_spin_rate_changes_sharply_and_survives_a_coarse_encoder(steady):
    seconds = ((steady.time - steady.time[0]) / SECOND).values
    change = 9001
    azimuth = -95 * seconds - 10 * np.maximum(seconds - seconds[change], 0)
    expected = np.where(np.arange(len(seconds)) < change, -95, -105)
    for step, tolerance in ((1e-9, 1e-4), (0.01, 0.1)):
        steady["antenna_azimuth"][:] = np.round(azimuth / step) * step % 360
        ready = hy2jax.prepare(steady)
        assert np.abs(np.degrees(ready.pulses().spin_rate) - expected).max() < tolerance
        assert np.array_equal(ready.usable, steady.pulse_type == 0)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda fixes: fixes.isel(ephemeris=np.random.default_rng(0).permutation(fixes.sizes["ephemeris"])),
        lambda fixes: fixes.isel(ephemeris=np.repeat(np.arange(fixes.sizes["ephemeris"]), 2)),
        lambda fixes: fixes.isel(ephemeris=np.r_[0:40, 55 : fixes.sizes["ephemeris"]]),
        lambda fixes: fixes.isel(ephemeris=np.r_[0:110:10, -1]),
        *(
            lambda fixes, rows=rows, by=by: fixes.assign(
                position=fixes.position + np.isin(np.arange(len(fixes.position)), rows)[:, None] * by
            )
            for rows in ([0], [2], [50], [50, 52], [50, 51, 52], [-1])
            for by in (30.0, 2e5)
        ),
        lambda fixes: fixes.assign(position=fixes.position.where(np.arange(len(fixes.position))[:, None] != 50)),
        lambda fixes: fixes.assign(position=fixes.position * (np.arange(len(fixes.position)) != 50)[:, None]),
    ],
)
def test_bad_fixes_are_dropped_merged_or_sorted(steady, steady_product, spoil):
    assert_only(hy2jax.process(spoil(steady)), steady_product, [], metres=0.5)


@pytest.mark.parametrize("count", [12, 111])
def test_metres_of_noise_on_a_short_arc(steady, steady_product, count):
    steady["position"] += np.random.default_rng(0).normal(0, 5, steady.position.shape)
    steady["position"][7] += 5000
    early = {"pulse": slice(0, (count - 7) * 181)}
    product = hy2jax.process(steady.isel(ephemeris=slice(count), **early))
    assert distance(product, steady_product.isel(early)).max() < (200 if count < 20 else 15)


def test_a_gap_in_the_fixes_or_a_jump_is_never_bridged(tmp_path):
    seconds = np.arange(-100.5, 1300)
    whole = hy2jax.process(measured(seconds, 30), scanner(tmp_path))
    holed = measured(seconds, 30, np.r_[0:301, 900:1201])
    product = hy2jax.process(holed, scanner(tmp_path))
    uncovered = (seconds < 0) | ((seconds > 300) & (seconds < 900)) | (seconds > 1200)
    assert np.array_equal(product.quality_flag != 0, uncovered)
    assert np.isnan(product.latitude[uncovered]).all()
    assert distance(product, whole)[~uncovered].max() < 0.1
    holed["position"][150:] += [500, 0, 0]
    jumped = hy2jax.process(holed, scanner(tmp_path))
    assert np.nanmax(distance(jumped, whole)) < 1000
    assert 0 < np.count_nonzero(jumped.quality_flag) - uncovered.sum() <= 6


def flown(seconds, position):
    """The orbit that is made of these fixes, and its distance from `polar_orbit` throughout; NaN where it has none."""
    orbit = fitted_orbit(Ephemeris("fixes", np.round(seconds * 1e9).astype("i8"), position), 0, (0, seconds[-1]))
    times = np.linspace(0, seconds[-1], 200)
    return orbit, np.linalg.norm(states_at(orbit.pieces, times)[:, :3] - polar_orbit(times), axis=1)


@given(st.sampled_from([1, 10, 30, 60]), st.integers(4, 12), st.integers(0, 11), st.floats(2.7, 5), st.integers(0, 2))
@example(step=1, count=4, fix=1, power=4.0, axis=0)
def test_a_wild_fix_among_few_is_dropped_or_warned_of(step, count, fix, power, axis):
    seconds = step * np.arange(float(count))
    position = polar_orbit(seconds) + np.random.default_rng(count).normal(0, 1, (count, 3))
    clean, miss = flown(seconds, position)
    assert (clean.fault, clean.cautions, miss.max() < 30) == ("", [], True)
    position[fix % count, axis] += 10**power
    spiked, miss = flown(seconds, position)
    assert spiked.fault or spiked.cautions or not (miss > 30).any()


def test_one_wild_fix_of_seven_costs_nothing():
    seconds = 30 * np.arange(7.0)
    orbit, miss = flown(seconds, polar_orbit(seconds) + np.outer(seconds == 90, [0, 17e3, 0]))
    assert (orbit.cautions, miss.max() < 0.1) == ([], True)


def test_a_gap_in_the_attitude_is_flagged(steady, steady_product):
    product = hy2jax.process(steady.isel(attitude=np.r_[0:30, 80:111]))
    lost = (steady.time > steady.attitude_time[29]) & (steady.time < steady.attitude_time[80])
    assert np.array_equal(product.quality_flag & Flag.NO_ATTITUDE != 0, lost)
    assert np.nanmax(distance(product, steady_product)) < 0.1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda g: g.isel(ephemeris=[3]), "1 usable fix"),
        (lambda g: g.assign(ephemeris_time=g.ephemeris_time + 4000 * SECOND), "covers no pulse"),
        (lambda g: g.assign(position=g.position / 1000), "km labelled m"),
        (lambda g: g.drop_vars(["position", "ephemeris_time"]), "--ephemeris"),
        (lambda g: g.drop_vars("platform_yaw"), "no variable 'platform_yaw'"),
        (lambda g: g.drop_vars("agc_gain"), "no variable 'agc_gain'"),
        (lambda g: g.isel(slice=slice(6)), "has 6 slices"),
        (lambda g: g.assign_attrs(platform="QuikSCAT"), "--instrument"),
    ],
)
def test_unusable_granules_get_a_clear_error(steady, spoil, message):
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.process(spoil(steady))


def test_velocities_are_used_unless_they_contradict_the_positions(tmp_path):
    granule, fixes = measured(np.arange(10.0), 90), np.arange(-20, 30.0)
    velocity = (polar_orbit(fixes + 0.01) - polar_orbit(fixes - 0.01)) / 0.02
    plain = hy2jax.process(granule, scanner(tmp_path))

    def moved(given):
        return distance(
            hy2jax.process(granule.assign(velocity=(("ephemeris", "xyz"), given)), scanner(tmp_path)), plain
        ).max()

    assert moved(velocity * (fixes != 4)[:, None]) < 0.01
    assert moved(velocity + [0, 1, 0]) == pytest.approx(707e3 / 7364, rel=0.02)  # a yaw of 1 in 7,364, at 707 km
    for wrong in (velocity / 10, velocity + [0, 536, 0]):
        with pytest.warns(hy2jax.Hy2jaxWarning, match="velocities contradict"):
            assert moved(wrong) < 0.01


@pytest.mark.parametrize(("scale", "ahead"), [("GPS", 18), ("TAI", 37)])
def test_gps_time_and_tai(steady, steady_product, scale, ahead):
    for name in ("ephemeris_time", "time"):
        steady[name] = (steady[name] + ahead * SECOND).assign_attrs(time_scale=scale)
        product = hy2jax.process(steady)
        assert_only(product, steady_product, [])
        assert np.array_equal(product.time, steady_product.time)


@pytest.mark.parametrize("repeated", [-1, 0], ids=["23:59:59 twice", "00:00:00 twice"])
@pytest.mark.parametrize("fixes_in_tai", [False, True])
def test_across_a_leap_second(tmp_path, repeated, fixes_in_tai):
    seconds, fixes = np.arange(-3, 4, 0.01) + 0.003, np.arange(-30, 30.0)
    ordinary = measured(seconds, 50, fixes)
    midnight = np.datetime64("2017-01-01", "ns")  # elapsed time zero is the start of 23:59:60
    leaping = ordinary.assign(
        time=("pulse", at(seconds - (seconds >= repeated + 1), midnight)),
        ephemeris_time=xr.Variable("ephemeris", at(fixes + 36, midnight), {"time_scale": "TAI"})
        if fixes_in_tai
        else ("ephemeris", at(fixes - (fixes >= repeated + 1), midnight)),
    )
    expected = hy2jax.process(ordinary, scanner(tmp_path))
    for granule in (leaping, hy2jax.open_level1a(leaping)):
        assert distance(hy2jax.process(granule, scanner(tmp_path)), expected).max() < 0.01


def test_a_large_clock_correction_reads_the_ephemeris_later(tmp_path):
    late = hy2jax.process(measured(np.arange(5.0), 10, np.arange(90, 130)), scanner(tmp_path), {"time_s": 100.25})
    assert distance(late, hy2jax.process(measured(np.arange(5) + 100.25, 10), scanner(tmp_path))).max() < 0.01
    assert late.time[0] == EPOCH
