"""Orbits as agencies and catalogues publish them. The files in cases/ are of one simulated HY-2B granule."""

import gzip
import json

import ncompress
import numpy as np
import pytest
import spiceypy as spice
from astropy import coordinates, units
from astropy.time import Time
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st
from orbit_files import CASES, FIXES, POSITION, SECONDS, VELOCITY, cells, message, omm_forms, sp3, table
from support import at, distance, measured, polar_orbit, quiet_pass

import hy2jax
from hy2jax.granule.navigation.external import with_navigation
from hy2jax.io.arrays import netcdf
from hy2jax.io.level1a import read_level1a
from hy2jax.io.level1a_dataset import build_level1a, navigation_variables
from hy2jax.io.orbits.ephemeris import read_ephemeris
from hy2jax.io.text.dates import parse_times
from hy2jax.io.timescales import NAT, to_tai, to_utc

GRANULE = CASES / "granule.nc"
STATE = np.hstack([POSITION, VELOCITY])
RECORD = json.loads((CASES / "omm.json").read_text())[0]


@pytest.fixture(scope="module")
def own():
    return hy2jax.process(GRANULE)


@pytest.fixture(autouse=True)
def _offline():
    with iers.conf.set_temp("auto_download", False):
        yield


def read(tmp_path, text):
    (tmp_path / "orbit").write_text(text)
    return read_ephemeris(tmp_path / "orbit", to_tai(at(SECONDS)), "HY-2B")


@pytest.mark.parametrize(
    "name", ["catmixed.sp3.gz", "absent_gnss.sp3.gz", "min60.sp3.gz", "useable.oem", "burn1.0.oem", "jump30.oem"]
)
def test_published_forms_of_the_granules_own_orbit(own, name):
    assert distance(hy2jax.process(GRANULE, ephemeris=CASES / name), own).max() < 0.004


def test_glonass_time_is_utc_with_a_warning(own):
    with pytest.warns(hy2jax.Hy2jaxWarning, match="GLO is taken as UTC"):
        assert distance(hy2jax.process(GRANULE, ephemeris=CASES / "GLO.sp3.gz"), own).max() < 0.004


def test_an_sp3_as_the_doris_archives_pack_it(tmp_path, own):
    (tmp_path / "a.sp3.Z").write_bytes(ncompress.compress(gzip.decompress((CASES / "min60.sp3.gz").read_bytes())))
    assert distance(hy2jax.process(GRANULE, ephemeris=tmp_path / "a.sp3.Z"), own).max() < 0.004


def test_second_60_of_an_ordinary_minute_and_overlapping_files(tmp_path):
    rounded = sp3("UTC", 0).replace("12  1  0.00000000", "12  0 60.00000000")
    orbit = read(tmp_path, sp3("TAI", 37) + rounded)
    assert "60.0000" in rounded
    assert np.array_equal(orbit.time, to_tai(at(FIXES)))


@pytest.mark.parametrize("form", ["omm.json", "spacetrack.json", *omm_forms(RECORD)])
def test_an_omm_is_the_same_as_its_tle(tmp_path, own, form):
    (path := tmp_path / "elements").write_text(omm_forms(RECORD).get(form) or (CASES / form).read_text())
    with pytest.warns(hy2jax.Hy2jaxWarning, match="good to about 1 km"):
        assert distance(hy2jax.process(GRANULE, ephemeris=path), own).max() < 0.012


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"MEAN_ELEMENT_THEORY": "DSST"}, "only an OMM for SGP4"),
        ({"EPHEMERIS_TYPE": 4}, "only an OMM for SGP4"),
        ({"EPOCH": "2025-10-03 14:14"}, "no time to the second"),
        ({"BSTAR": None}, "'BSTAR' is missing"),
    ],
)
def test_an_omm_that_sgp4_would_misread_is_refused(tmp_path, change, cause):
    with pytest.raises(hy2jax.InputError, match=cause):
        read(tmp_path, json.dumps(RECORD | change))


def test_the_simulator_takes_an_omm():
    how = {"start": "2025-10-03T18:00", "duration_s": 3}
    flown = quiet_pass("HY-2A", tle=CASES / "omm.json", **how)
    assert np.abs(flown.position - quiet_pass("HY-2B", **how).position).max() < 0.012


def by_astropy(frame, **attributes):
    moment = Time(at(FIXES))
    moving = coordinates.CartesianDifferential(VELOCITY.T * units.m / units.s)
    fixed = coordinates.ITRS(
        coordinates.CartesianRepresentation(POSITION.T * units.m, differentials=moving), obstime=moment
    )
    turned = fixed.transform_to(frame(obstime=moment, **attributes))
    return np.hstack([turned.cartesian.xyz.to_value("m").T, turned.velocity.d_xyz.to_value("m/s").T])


def in_eme2000():
    """By the frame bias of the IERS Conventions 2010."""
    bias = spice.eul2m(*np.radians([6.8192, -16.617, -14.6]) / 3.6e6, 1, 2, 3)
    return (by_astropy(coordinates.GCRS).reshape(-1, 3) @ bias.T).reshape(-1, 6)


def mean_of_epoch():
    """SPICE's B1950 is the mean equator and equinox of that epoch, by the precession of 1976."""
    return (in_eme2000().reshape(-1, 3) @ spice.pxform("J2000", "B1950", 0).T).reshape(-1, 6)


@pytest.mark.parametrize(
    ("keywords", "states", "metres"),
    [
        ({"REF_FRAME": "GCRF"}, lambda: by_astropy(coordinates.GCRS), 0.02),
        ({"REF_FRAME": "icrf"}, lambda: by_astropy(coordinates.GCRS), 0.02),
        ({"REF_FRAME": "TEME"}, lambda: by_astropy(coordinates.TEME), 0.02),
        ({"REF_FRAME": "TOD"}, lambda: by_astropy(coordinates.TETE), 0.02),
        ({"REF_FRAME": "EME2000"}, in_eme2000, 0.02),
        ({"REF_FRAME": "MOD", "REF_FRAME_EPOCH": "1949-12-31T22:09:47"}, mean_of_epoch, 8),
    ],
    ids=["GCRF", "ICRF", "TEME", "TOD", "EME2000", "MOD of 1950"],
)
def test_inertial_frames_agree_with_astropy(tmp_path, keywords, states, metres):
    orbit = read(tmp_path, message([(keywords, at(FIXES), states())]))
    assert np.linalg.norm(orbit.position - POSITION, axis=1).max() < metres
    assert np.abs(orbit.velocity - VELOCITY).max() < 0.02


def test_an_inertial_oem_locates_cells(tmp_path):
    assert (
        distance(cells(tmp_path, message([({"REF_FRAME": "EME2000"}, at(FIXES), in_eme2000())])), cells(tmp_path)).max()
        < 0.5
    )


def test_gtod_is_moved_by_the_wander_of_the_pole(own):
    """The file holds the granule's own numbers, so the conversion must move them by astropy's polar motion."""
    plain, turned = (read_ephemeris(CASES / name, np.zeros(0, int), "") for name in ("useable.oem", "GTOD.oem"))
    x, y = (angle.to_value("rad") for angle in iers.earth_orientation_table.get().pm_xy(Time("2025-10-03T18:00")))
    assert np.abs(turned.position - plain.position @ np.array([[1, 0, -x], [0, 1, y], [x, -y, 1]])).max() < 0.01
    alone = hy2jax.process(hy2jax.open_level1a(GRANULE).drop_dims("ephemeris"), ephemeris=CASES / "GTOD.oem")
    assert 5 < distance(alone, own).max() < np.hypot(x, y) * 6.4e6


def test_gtod_is_read_in_the_way_that_agrees_with_the_granule(tmp_path, own):
    assert distance(hy2jax.process(GRANULE, ephemeris=CASES / "GTOD.oem"), own).max() < 1
    times = at(FIXES)
    x, y = (angle.to_value("rad") for angle in iers.earth_orientation_table.get().pm_xy(Time(times[15])))
    true = (STATE.reshape(-1, 3) @ np.array([[1, 0, x], [0, 1, -y], [-x, y, 1]])).reshape(-1, 6)
    expected = cells(tmp_path)
    for states in (true, STATE):
        parts = [({"REF_FRAME": "PEF"}, times[part], states[part]) for part in (slice(16), slice(15, None))]
        assert distance(cells(tmp_path, message(parts)), expected).max() < 0.5
    off = measured(SECONDS, 9 * SECONDS % 360)
    off["position"] += 40  # agrees with neither reading
    assert distance(cells(tmp_path, message([({"REF_FRAME": "TDR"}, times, true)]), granule=off), expected).max() < 0.5


@pytest.mark.parametrize("system", ["TT", "TDB", "UT1"])
def test_time_systems_agree_with_astropy(tmp_path, system):
    times = getattr(Time(at(FIXES), precision=9), system.lower()).isot
    assert (
        np.abs(read(tmp_path, message([({"TIME_SYSTEM": system}, times, STATE)])).time - to_tai(at(FIXES))).max() < 1e5
    )


def test_dates_past_the_tables_are_warned_of(tmp_path):
    epoch = np.datetime64("2090-01-01", "ns")
    with pytest.warns(hy2jax.Hy2jaxWarning, match="outside the Earth orientation table.*astropy-iers-data"):
        read(tmp_path, message([({"REF_FRAME": "GCRF"}, at(FIXES, epoch), STATE)]))
    with pytest.warns(hy2jax.Hy2jaxWarning, match="past the end of the leap-second table"):
        cells(tmp_path, granule=measured(SECONDS, 0, epoch=epoch))


def burning(seconds):
    """A burn of 1 m/s at 240 s."""
    return polar_orbit(seconds) + np.maximum(seconds - 240, 0)[:, None] * [0, 0, 1]


def test_each_segment_serves_its_own_span_even_after_it_is_stored(tmp_path):
    seconds = np.r_[np.arange(1.0, 480, 7), 240]
    truth = measured(seconds := np.sort(seconds), 30)
    truth["position"][:] = burning(np.arange(-19, seconds.max() + 21))
    after = STATE + np.outer(FIXES - 240, [0, 0, 1, 0, 0, 0]) + [0, 0, 0, 0, 0, 1]
    spans = [(15, 240, STATE), (240, 400.5, after)]
    text = message(
        ({"USEABLE_START_TIME": at(start), "USEABLE_STOP_TIME": at(stop)}, at(FIXES), state)
        for start, stop, state in spans
    )
    product = cells(tmp_path, text, granule=truth)
    with netcdf.opened(truth) as dataset:
        data = with_navigation(
            read_level1a(dataset), hy2jax.load_instrument("HY-2A"), *tmp_path.glob("*.txt"), None, None
        )
    stored = truth.drop_dims("ephemeris").assign(build_level1a(navigation_variables(data), {}))
    sharp = np.abs(seconds - 240) > 5  # the truth itself is a spline through the burn
    for result in (product, cells(tmp_path, granule=stored)):
        assert np.array_equal(result.quality_flag != 0, (seconds < 15) | (seconds > 400.5))
        assert np.nanmax(distance(result, cells(tmp_path, granule=truth))[sharp]) < 0.1


@pytest.mark.parametrize("form", ["%-d %b %Y %H:%M:%S.000", "%d.%m.%Y %H:%M:%S", "%d-%m-%Y %H:%M:%S"])
@pytest.mark.parametrize("separator", [",", "   "])
def test_tables_with_dates_as_orbit_tools_print_them(tmp_path, form, separator):
    times = [stamp.strftime(form) for stamp in at(FIXES).astype("M8[s]").tolist()]
    text = table("Time (UTCG),x (km),y (km),z (km)", POSITION / 1e3, times).replace(",", separator)
    assert distance(cells(tmp_path, text), cells(tmp_path)).max() < 0.2
    text = table("time,roll,pitch,yaw", np.tile([1, 2, 3], (len(FIXES), 1)), times).replace(",", separator)
    tilted = measured(SECONDS, 9 * SECONDS % 360, attitude=lambda _: (1, 2, 3))
    assert distance(cells(tmp_path, text, "attitude"), cells(tmp_path, granule=tilted)).max() < 0.01


@given(st.datetimes(np.datetime64("1980-01-01", "us").item(), np.datetime64("2100-01-01", "us").item()))
def test_every_spelling_of_a_date(moment):
    moment = moment.replace(microsecond=0)
    dates = ["%-d %b %Y", "%d-%b-%Y", "%B %-d, %Y", "%a, %d %b %Y", "%Y %b %d", "%d.%m.%Y", "%d%b%Y"]
    forms = [*(f"{date} %X" for date in dates), "%a %b %e %X %Y", "%Y年%-m月%-d日 %H时%M分%S秒"]
    texts = [case(moment.strftime(form)) for form in forms for case in (str, str.upper)]
    assert all(to_utc(parse_times([text], day_first="."))[0] == np.datetime64(moment) for text in texts)


def test_slashes_are_read_only_when_a_day_settles_their_order():
    assert parse_times(["03/10/2025 18:00", "04/10/2025 18:00"], day_first=".").tolist() == [NAT, NAT]
    assert parse_times(["13/10/2025", "10/13/2025"], day_first=".").tolist() == [NAT, NAT]
    for texts in (["12/10/2025", "13/10/2025 8:00 UTC+8"], ["10/12/2025", "10/13/2025 12:00 AM"]):
        assert np.array_equal(
            to_utc(parse_times(texts, day_first=".")), np.array(["2025-10-12", "2025-10-13"], "M8[ns]")
        )
