"""An outside orbit or attitude against the granule's own and the platform, and fixes against physics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from orbit_files import CASES, FIXES, POSITION, SECONDS, cells, stamps, table
from scipy.spatial.transform import Rotation
from support import OMEGA, at, distance, measured, polar_orbit

import hy2jax
from hy2jax.granule.navigation.orbit import orbit_arcs, states_at
from hy2jax.io.level1a import Ephemeris

ANGLES = "time,roll,pitch,yaw"


def inertial(seconds):
    return Rotation.from_rotvec(np.outer(seconds, OMEGA)).apply(polar_orbit(seconds))


def granule(**how):
    return measured(SECONDS, 9 * SECONDS % 360, **how)


@pytest.fixture
def hy2b():
    return hy2jax.open_level1a(CASES / "granule.nc")


def test_another_satellites_tle_is_refused(hy2b):
    for source in (hy2b, hy2b.drop_dims("ephemeris")):
        with pytest.raises(hy2jax.InputError, match="hy2c.tle: is the orbit of the satellite HY-2C.* from HY-2B"):
            hy2jax.process(source, ephemeris=CASES / "hy2c.tle")


def test_an_unnamed_orbit_is_known_by_its_plane(tmp_path):
    with pytest.raises(hy2jax.InputError, match="not the orbit of HY-2C: it is inclined at 90.0 degrees, not 66.0"):
        cells(tmp_path, table(), granule=granule().drop_dims("ephemeris").assign_attrs(platform="HY-2C"))
    other = granule()
    turned = Rotation.from_euler("x", 20, degrees=True).apply(inertial(time := np.arange(-17, 521.0)))
    other["position"][:] = Rotation.from_rotvec(np.outer(-time, OMEGA)).apply(turned)
    with pytest.raises(hy2jax.InputError, match="in another plane"):
        cells(tmp_path, table(), granule=other)


def test_gps_time_taken_for_utc_is_named(tmp_path):
    with pytest.warns(hy2jax.Hy2jaxWarning, match=r"13\d\.\d km from the granule's own orbit.* 18.0 s late"):
        cells(tmp_path, table(times=stamps(18)))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda position: position * 0,
        lambda position: position * np.nan,
        lambda position: position / 1e3,
        lambda position: position + 800,
        lambda position: position[:, [1, 0, 2]],
        lambda position: position[:1],
        lambda position: np.random.default_rng(0).normal(0, 7e6, position.shape),
    ],
)
def test_a_right_orbit_mends_a_granule_whose_own_is_junk_or_slightly_off(hy2b, spoil):
    expected = hy2jax.process(hy2b)
    hy2b["position"][:] = spoil(hy2b.position.values)
    assert distance(hy2jax.process(hy2b, ephemeris=CASES / "useable.oem"), expected).max() < 0.004


def test_a_right_orbit_is_used_with_a_warning_when_the_own_is_far_off(hy2b):
    expected = hy2jax.process(hy2b)
    hy2b["ephemeris_time"] = hy2b.ephemeris_time - np.timedelta64(2, "s")
    with pytest.warns(hy2jax.Hy2jaxWarning, match="2.0 s late"):
        assert distance(hy2jax.process(hy2b, ephemeris=CASES / "useable.oem"), expected).max() < 0.004


@pytest.mark.parametrize(
    ("position", "cause"), [(inertial(FIXES), "inertial frame"), (POSITION[:, [2, 1, 0]], "axes' order")]
)
def test_an_orbit_that_no_satellite_could_fly(tmp_path, position, cause):
    with pytest.raises(hy2jax.InputError, match=cause):
        cells(tmp_path, table(columns=position), granule=granule().drop_dims("ephemeris"))
    own = granule(fixes=FIXES)
    own["position"][:] = position
    with pytest.raises(hy2jax.InputError, match=f"{cause}.*--ephemeris"):
        cells(tmp_path, granule=own)
    assert distance(cells(tmp_path, table(), granule=own), cells(tmp_path)).max() < 1
    with pytest.warns(hy2jax.Hy2jaxWarning, match="the positions"):  # too few fixes to be sure
        cells(tmp_path, granule=own.isel(ephemeris=slice(17, 24)))


@given(
    st.sampled_from([1, 10, 30]),
    st.integers(0, 299),
    st.integers(1, 25),
    st.integers(0, 2),
    st.sampled_from([-9999.0, 0.0, 65535.0, 2147483.647, "offset", "clock"]),
    st.sampled_from([0, 3]),
)
def test_a_run_of_wrong_fixes_is_dropped(step, start, count, axis, fault, noise):
    time = step * np.arange(300.0)
    position = polar_orbit(time, 20, 30) + np.random.default_rng(0).normal(0, noise, (300, 3))
    run = slice(start, start + (count if 25 < start < 250 else min(count, 50 // step)))
    if fault == "clock":
        position[run] = polar_orbit(time[run] + 1, 20, 30)
    else:
        position[run, axis] = position[run, axis] + 20e3 if fault == "offset" else fault
    pieces = orbit_arcs(Ephemeris("fixes", (time * 1e9).astype(np.int64), position), 0, (0, time[-1]))
    error = np.linalg.norm(states_at(pieces, time)[:, :3] - polar_orbit(time, 20, 30), axis=1)
    assert np.nanmax(error) < 1 + 10 * noise
    assert np.isnan(error).sum() < 60


@pytest.mark.parametrize("step", [1, 30, 120])
def test_a_coordinate_that_freezes_is_dropped(step):
    time = step * np.arange(200.0)
    position = polar_orbit(time, 20, 30)
    position[170:, 2] = position[170, 2]
    pieces = orbit_arcs(Ephemeris("fixes", (time * 1e9).astype(np.int64), position), 0, (0, time[-1]))
    error = np.linalg.norm(states_at(pieces, time)[:, :3] - polar_orbit(time, 20, 30), axis=1)
    assert np.nanmax(error) < 1
    assert not np.isnan(error[:160]).any()


def test_a_jump_that_cannot_be_settled_is_named(tmp_path):
    jumping = granule()
    jumping["position"][270:] = polar_orbit(np.arange(253, 521) + 1.0)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="jumps by 7.4 km"):
        cells(tmp_path, granule=jumping)


def swing(time):
    return 0.1 * np.sin(time / 300), 0.05 + 0 * time, -0.2 * np.cos(time / 500)


def test_scalar_last_quaternions_headed_q0_to_q3(tmp_path):
    quaternions = Rotation.from_euler("YXZ", np.column_stack(swing(FIXES))[:, [1, 0, 2]], degrees=True).as_quat()
    with pytest.warns(hy2jax.Hy2jaxWarning) as caught:
        cells(tmp_path, table("time,q0,q1,q2,q3", quaternions), "attitude", granule=granule(attitude=swing))
    assert ["if the scalar comes last" in str(caught[0].message), "yaw differs" in str(caught[1].message)] == [True] * 2
    right = cells(tmp_path, table("time,q1,q2,q3,q4", quaternions), "attitude", granule=granule(attitude=swing))
    assert distance(right, cells(tmp_path, granule=granule(attitude=swing))).max() < 5


@pytest.mark.parametrize(("factor", "cause"), [(-1, "opposite sign"), (np.pi / 180, "radians"), (30, "yaw differs")])
def test_small_angles_that_contradict_the_granules_own(tmp_path, factor, cause):
    with pytest.warns(hy2jax.Hy2jaxWarning, match=cause):
        text = table(ANGLES, factor * np.column_stack(swing(FIXES)))
        cells(tmp_path, text, "attitude", granule=granule(attitude=swing))


def test_a_better_attitude_raises_no_warning(tmp_path):
    better = np.column_stack(swing(FIXES)) + [0.3, -0.1, 0.5]
    product = cells(tmp_path, table(ANGLES, better), "attitude", granule=granule(attitude=swing))
    assert np.array_equal(product.latitude, cells(tmp_path, table(ANGLES, better), "attitude").latitude)


def test_yaw_steering_is_expected_only_of_the_platforms_that_do_it(tmp_path):
    steering = table(ANGLES, np.tile([0, 0, 70], (len(FIXES), 1)), at(FIXES))
    zeros = granule(attitude=lambda _: (0, 0, 0))
    cells(tmp_path, steering, "attitude", granule=zeros.assign_attrs(platform="HY-2C"))
    with pytest.warns(hy2jax.Hy2jaxWarning, match="yaw is about 70 degrees, where HY-2B holds it near 0"):
        cells(tmp_path, steering, "attitude", granule=granule().assign_attrs(platform="HY-2B"))
