"""Instrument and corrections files as people save and type them, and seeded fuzzing of every parser."""

import json
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from orbit_files import CASES, FIXES, oem, oem_xml, omm_forms, sp3, table
from support import EPOCH, ROOT

import hy2jax
from hy2jax.granule.navigation.orbit import orbit_arcs
from hy2jax.importer.mapping import load_mapping
from hy2jax.io.config.pattern import _gain
from hy2jax.io.config.targets import load_targets
from hy2jax.io.config.uncertainty import load_uncertainty
from hy2jax.io.orbits.attitude import read_attitude
from hy2jax.io.orbits.ephemeris import read_ephemeris
from hy2jax.io.text.dates import parse_times
from hy2jax.io.timescales import to_tai, to_utc

SHIPPED = ROOT / "hy2jax" / "data"
INSTRUMENT = (SHIPPED / "instruments" / "hy2a.toml").read_text()
HY2A = hy2jax.load_instrument("HY-2A")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gb18030"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_any_encoding_and_line_ending(tmp_path, encoding, ending):
    (tmp_path / "仪器 a.toml").write_bytes(
        INSTRUMENT.replace('"inner"', '"内波束"').replace("\n", ending).encode(encoding)
    )
    instrument = hy2jax.load_instrument(tmp_path / "仪器 a.toml")
    assert instrument.beams.names == ("内波束", "outer")
    assert all(map(np.array_equal, jax.tree.leaves(instrument), jax.tree.leaves(HY2A)))


def target(path, ring, name="box", encoding="utf-8"):
    properties = {"name": name, "sigma0_db": [-8, -9], "incidence_deg": [41, 48], "slope_db_per_deg": 0}
    geometry = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
    feature = {"properties": properties | {"uncertainty_db": 0.2}, "geometry": geometry}
    path.write_bytes(json.dumps(feature, ensure_ascii=False).encode(encoding))
    return load_targets(path, HY2A)[0]


def box(west, east):
    return [[west, -10], [east, -10], [east, 10], [west, 10]]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("внутренний", "cp1251"),
        ("Луч А", "cp1251"),
        ("내부 빔", "cp949"),
        ("아마존", "cp949"),
        ("海南", "gbk"),
        ("刚果盆地", "gbk"),
        ("表ビーム", "cp932"),
    ],
)
def test_names_in_a_code_page_that_must_be_guessed(tmp_path, name, encoding):
    (tmp_path / "i.toml").write_bytes(INSTRUMENT.replace('"inner"', f'"{name}"').encode(encoding))
    with pytest.warns(hy2jax.Hy2jaxWarning, match="save it as UTF-8"):
        assert hy2jax.load_instrument(tmp_path / "i.toml").beams.names[0] == name
    with pytest.warns(hy2jax.Hy2jaxWarning, match="save it as UTF-8"):
        assert target(tmp_path / "t.json", box(0, 9), name, encoding).name == name
    (tmp_path / "c.toml").write_bytes(f"roll_deg = 0.1  # {name}".encode(encoding))  # a comment changes nothing
    assert hy2jax.load_corrections(tmp_path / "c.toml").roll_deg == 0.1


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("바깥쪽", "cp949"), ("內波束", "big5"), ("Łódź", "cp1250"), ("δέσμη", "cp1253"), ("луч", "koi8-r")],
)
def test_other_code_pages_are_never_garbled_in_silence(tmp_path, name, encoding):
    with pytest.warns(hy2jax.Hy2jaxWarning, match="is a guess"):
        target(tmp_path / "t.json", box(0, 9), name, encoding)


@pytest.mark.parametrize(("name", "encoding"), [("Größe 41°", "cp1252"), ("Amapá", "cp1252"), ("亚马逊雨林", "gbk")])
def test_western_and_chinese_names_need_no_warning(tmp_path, name, encoding):
    assert target(tmp_path / "t.json", box(0, 9), name, encoding).name == name


def test_a_stray_byte_spoils_no_other_character(tmp_path):
    (tmp_path / "i.toml").write_bytes(INSTRUMENT.replace('"inner"', '"内波束"').encode() + b"# 41\xb0\n")
    with pytest.warns(hy2jax.Hy2jaxWarning, match="not plain UTF-8"):
        assert hy2jax.load_instrument(tmp_path / "i.toml").beams.names[0] == "内波束"


def test_a_targets_edges_are_straight_in_longitude(tmp_path):
    def holds(ring):
        return target(tmp_path / "t.json", ring).contains(np.zeros(4), np.array([0.0, 100, 175, -175])).tolist()

    assert holds(box(-30, 160)) == [True, True, False, False]
    assert holds(box(170, 190)) == [False, False, True, True]
    assert holds(box(350, 10)) == [True, False, False, False]
    with pytest.warns(hy2jax.Hy2jaxWarning, match="runs 340 degrees through longitude 0"):
        assert holds(box(170, -170)) == [True, True, False, False]


def test_a_corrections_file_of_no_bytes(tmp_path):
    (tmp_path / "c.toml").touch()
    with pytest.warns(hy2jax.Hy2jaxWarning, match="c.toml: is empty"):
        assert not any(map(np.any, jax.tree.leaves(hy2jax.load_corrections(tmp_path / "c.toml", HY2A))))


def test_typographic_signs(tmp_path):
    (tmp_path / "c.toml").write_text("roll_deg\u00a0= \u22120.1\nlook_deg = [０.５， 0.25]", encoding="utf-8")
    corrections = hy2jax.load_corrections(tmp_path / "c.toml", HY2A)
    assert (corrections.roll_deg, corrections.look_deg.tolist()) == (-0.1, [0.5, 0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rol_deg = 0.1", "unknown key 'rol_deg'; did you mean 'roll_deg'"),
        ("roll_deg = 0,1", "line 1.*write decimals with a point"),
        ("look_deg = [0,1, 0,2]", "has 4 value"),
        ("look_deg = 0.1", "has 1 value"),
        ("My corrections\nroll_deg = 1", "start a title or a comment with #"),
        ("roll_deg = nan", "finite"),
        ("roll_deg = true", "must be a number"),
        ("drift_db_per_day = 0.1", "needs 'drift_epoch'"),
    ],
)
def test_mistakes_in_corrections(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(hy2jax.InputError, match=f"c.toml: .*{message}"):
        hy2jax.load_corrections(tmp_path / "c.toml", HY2A)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("look_deg = 40.7", "lookdeg = 40.7", r"unknown key 'beams\[1\].lookdeg'; did you mean 'look_deg'"),
        ("13.25e9", "13.25", "'radar.frequency_hz' is 13.25"),
        ("1245000.0", "1245.0", "reference_range_m' is 1245.0"),
        ("slices_summed = 3", "slices_summed = 9", "more than slice_count"),
        ('"213"', '"212"', "rotation_order"),
    ],
)
def test_mistakes_in_an_instrument(tmp_path, old, new, message):
    (tmp_path / "i.toml").write_text(INSTRUMENT.replace(old, new))
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.load_instrument(tmp_path / "i.toml")


def test_built_in_instruments_mark_what_is_assumed():
    for name, reference in (("hy2a", 1245e3), ("HY-2B", 1245e3), ("haiyang 2c", 1217e3), ("HY_2D", 1217e3)):
        instrument = hy2jax.load_instrument(name)
        assert instrument.beams.reference_range_m[0] == reference
        assert {"gain_db", "chirp_rate_hz_per_s"} < set(instrument.assumed)


@given(st.datetimes(np.datetime64("1980-01-01", "us").item(), np.datetime64("2100-01-01", "us").item()))
def test_times_in_text_come_back(moment):
    forms = [
        moment.isoformat(),
        moment.strftime("%Y-%jT%H:%M:%S.%fZ"),
        moment.strftime("%Y%m%dT%H:%M:%S,%f"),
        moment.strftime("%Y/%m/%d %I:%M:%S.%f %p"),
    ]
    assert all(to_utc(parse_times([form]))[0] == np.datetime64(moment) for form in forms)


def test_the_leap_second_is_a_second_of_its_own():
    times = parse_times(
        ["2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5", "2017-01-01T00:00:38.5 TAI"]
    )
    assert np.diff(times).tolist() == [10**9] * 3


def _orbit(path, moment=EPOCH, satellite="HY-2A"):
    (time,) = to_tai(np.array([moment], "M8[ns]"))
    return orbit_arcs(read_ephemeris(path, np.array([time]), satellite), int(time), (0, 100))


_GRID = [(el, az, -1.5 * (el**2 + az**2)) for el in range(-3, 4) for az in range(-3, 4)]
PARSERS = {
    "sp3": (sp3(), _orbit),
    "oem": (oem(), _orbit),
    "oem xml": (oem_xml(), _orbit),
    "orbit csv": (table(), _orbit),
    "tle": ((SHIPPED / "hy2.tle").read_text(), lambda path: _orbit(path, "2025-10-04")),
    **{
        f"omm {name}": (text, lambda path: _orbit(path, "2025-10-04", "HY-2B"))
        for name, text in omm_forms(json.loads((CASES / "omm.json").read_text())[0]).items()
    },
    "inertial oem": (oem("EME2000"), _orbit),
    "attitude": (
        table("time,qw,qx,qy,qz", np.tile([1, 0, 0, 0], (len(FIXES), 1))),
        lambda path: read_attitude(path, "213"),
    ),
    "pattern": (
        "el,az,gain_db\n" + "\n".join(",".join(map(str, row)) for row in _GRID),
        lambda path: _gain(str(path), [0.45, 0.45], 40),
    ),
    "instrument": (INSTRUMENT, hy2jax.load_instrument),
    "corrections": (
        (ROOT / "tests/data/version1/corrections.toml").read_text(),
        lambda path: load_uncertainty(path, HY2A, hy2jax.load_corrections(path, HY2A)),
    ),
    "geojson": ((SHIPPED / "rainforests.geojson").read_text(), lambda path: load_targets(path, HY2A)),
    "mapping": ((SHIPPED / "mappings" / "quikscat.toml").read_text(), load_mapping),
}
SPLINTERS = [
    b"",
    b"\n",
    b",",
    b'"',
    b"[",
    b"]",
    b"{",
    b"-",
    b".",
    b"=",
    b" ",
    b"\x00",
    b"\xff",
    b"e999",
    b"nan",
    b"null",
    b"[]",
    b"0",
    b"9" * 30,
]


@pytest.mark.parametrize("name", PARSERS)
def test_fuzzed_files_give_a_result_or_a_message(tmp_path, name):
    text, parse = PARSERS[name]
    rng, path, refused = np.random.default_rng(len(name)), tmp_path / "fuzzed.txt", 0
    for trial in range(400):
        data = bytearray(text.encode())
        for _ in range(trial and rng.integers(1, 4)):
            start, other = rng.integers(0, len(data) + 1, 2)
            insert = data[other : other + 80] if rng.random() < 0.2 else SPLINTERS[rng.integers(len(SPLINTERS))]
            data[start : start + rng.choice([0, 1, 1, 1, 3, 12, 10**6])] = insert
        path.write_bytes(data)
        try:
            with warnings.catch_warnings(action="ignore", category=hy2jax.Hy2jaxWarning):
                parse(path)
        except hy2jax.InputError as error:
            assert trial > 0
            assert "fuzzed.txt" in str(error)
            refused += 1
    assert 50 < refused < 400
