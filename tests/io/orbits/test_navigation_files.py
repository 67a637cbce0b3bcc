"""Orbit and attitude files."""

import gzip

import numpy as np
import pymap3d
import pytest
import spiceypy as spice
from orbit_files import FIXES, POSITION, SECONDS, VELOCITY, cells, oem, oem_xml, sp3, stamps, table
from scipy.interpolate import BarycentricInterpolator
from support import ROOT, distance, measured, quiet_pass, shared

import hy2jax

FORMS = {
    "SP3 in GPS time": sp3(),
    "SP3 in BeiDou time": sp3("BDT", 4),
    "SP3 gzipped": gzip.compress(sp3().encode()),
    "SP3 with an absent epoch": sp3().replace(
        "".join(f"{value:14.6f}" for value in POSITION[12] / 1e3), f"{0:14.6f}" * 3
    ),
    "OEM": oem(),
    "OEM in XML": oem_xml(),
    "CSV": table(),
    "CSV in km, with velocities": table(
        "Epoch,X (km),Y (km),Z (km),vx_km_s,vy_km_s,vz [km/s]", np.hstack([POSITION, VELOCITY]) / 1e3
    ),
    "CSV in GPS time": table("time_gps,x_m,y_m,z_m", times=stamps(18)),
    "CSV in Beijing time": table(times=[f"{stamp}+08:00" for stamp in stamps(8 * 3600)]),
    "CSV with the zone in its header": table("Time (UTC+8),x,y,z", times=stamps(8 * 3600)),
    "CSV of seconds": table("time (seconds since 2024-03-01 12:00),x,y,z", times=FIXES),
    "CSV with a row of units": table("time,x,y,z\nUTC,km,km,km", POSITION / 1e3),
    "CSV of latitudes": table("time,lat,lon,height", np.column_stack(pymap3d.ecef2geodetic(*POSITION.T))),
    "CSV from a German spreadsheet": ("Bahn, März\n\n" + table().replace(",", ";").replace(".", ","))
    .replace("\n", "\r\n")
    .encode("cp1252"),
    "CSV with tabs in UTF-16": table().replace(",", "\t").encode("utf-16"),
    "CSV with a Chinese title": ("海洋二号轨道\n" + table()).encode("gb18030"),
    "CSV with spaces": table().replace(",", "  ").replace("T", " ").encode("utf-8-sig"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_orbit_gives_the_same_cells(tmp_path, form):
    assert distance(cells(tmp_path, FORMS[form]), cells(tmp_path)).max() < 0.2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (oem("RTN"), "frame RTN, which is unknown"),
        (oem().replace("TAI", "MET"), "time system 'MET'"),
        (oem_xml().replace("<oem>", '<!DOCTYPE oem [<!ENTITY a "b">]><oem>'), "not well-formed"),
        (sp3()[:-40], "cut short"),
        (table(columns=POSITION / 1e3), "km labelled m"),
        (table().replace("2024-03-01T", "01/03/2024 "), "line 2: '01/03/2024 11:50:00.000'.*write the year first"),
        (table().replace(".", ","), "decimal commas need another separator"),
        (table("time,x,y,q"), "no column 'z'"),
        ("# epochs in TAI\n" + table(), "says 'TAI' above its header"),
        ("", "is empty"),
        ("1,2,3,4", "no header line"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, message):
    with pytest.raises(hy2jax.InputError, match=f"file.txt: .*{message}"):
        cells(tmp_path, content)


def test_the_time_scale_option(tmp_path):
    assert distance(cells(tmp_path, table(times=stamps(37)), time_scale="tai"), cells(tmp_path)).max() < 0.2


def test_a_tle_is_used_with_a_warning_and_only_near_its_epoch():
    granule, elements = quiet_pass("HY-2C", start="2025-10-04", duration_s=3), ROOT / "hy2jax" / "data" / "hy2.tle"
    with pytest.warns(hy2jax.Hy2jaxWarning, match="good to about 1 km"):
        product = hy2jax.process(granule.drop_vars(["position", "ephemeris_time"]), ephemeris=elements)
    assert distance(product, hy2jax.process(granule)).max() < 1
    with pytest.raises(hy2jax.InputError, match="days from the granule"):
        hy2jax.process(quiet_pass(duration_s=3), ephemeris=elements)


def test_the_simulated_orbit_crosses_the_equator_at_dawn_and_dusk():
    product = hy2jax.process(quiet_pass("HY-2B", start="2025-10-03T15:00", over=(0, 100), duration_s=60))
    node = product.isel(pulse=int(np.abs(product.subsatellite_latitude.values).argmin()))
    solar_hours = float(node.time.dt.hour + node.time.dt.minute / 60 + node.subsatellite_longitude / 15)
    assert solar_hours % 12 == pytest.approx(6, abs=0.3)


def test_the_real_jason_2_orbit(tmp_path):
    path = shared("real/grgja203.b08243.e08247.D_S.sp3")
    fixes = (
        np.array([line.split()[1:4] for line in path.read_text().splitlines() if line.startswith("PL27")], float) * 1e3
    )
    seconds, dense = np.linspace(6000, 13_000, 300), np.arange(5900, 13_100.0)
    granule = measured(seconds, 7 * seconds % 360, dense, epoch=np.datetime64("2008-08-30T20:59:27", "ns"))  # 21:00 TAI
    for minute in np.unique(dense // 60).astype(int):
        near = np.arange(minute - 5, minute + 7)
        granule["position"][dense // 60 == minute] = BarycentricInterpolator(near * 60.0, fixes[near])(
            dense[dense // 60 == minute]
        )
    with pytest.warns(hy2jax.Hy2jaxWarning, match="velocities contradict"):
        product = cells(tmp_path, granule=granule, ephemeris=path)
    assert distance(product, cells(tmp_path, granule=granule)).max() < 0.5


@pytest.mark.parametrize("order", ["213", "321", "132"])
def test_attitude_as_angles_or_quaternions(tmp_path, order):
    def angles(time):
        return 2 + 0 * time, -1 + 0.001 * time, 150 + 0.1 * time

    expected = cells(tmp_path, order=order, granule=measured(SECONDS, 9 * SECONDS % 360, attitude=angles))
    radians = np.radians(np.column_stack(angles(FIXES)))
    axes = list(map(int, order))
    quaternions = [spice.m2q(spice.eul2m(*(-row[axis - 1] for axis in axes), *axes)) for row in radians]
    for content in (table("time,roll_rad,pitch_rad,yaw_rad", radians), table("time,qw,qx,qy,qz", quaternions)):
        assert distance(cells(tmp_path, content, "attitude", order), expected).max() < 0.01


def test_quaternions_in_another_convention_are_refused(tmp_path):
    with pytest.raises(hy2jax.InputError, match="orbit frame"):
        cells(tmp_path, table("time,qw,qx,qy,qz", np.tile([0, 1, 0, 0], (len(FIXES), 1))), "attitude")
