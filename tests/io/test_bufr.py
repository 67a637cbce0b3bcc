"""BUFR as a container: against a second decoder, and cut, damaged, packed and sent twice."""

import gzip
import os
import signal
import warnings
import zipfile

import eccodes
import fans
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EPOCH, run

import hy2jax
from hy2jax import limits
from hy2jax.io.arrays.containers import isolation
from hy2jax.io.arrays.containers.opening import open_containers

NODES, ROWS_EACH = 42, 12
CELLS = fans.cells(48)
SIGMA0_DB = np.random.default_rng(0).uniform(-30, -5, CELLS["own"].shape).round(2)
PARTS = fans.bulletins(CELLS, SIGMA0_DB)


def read(path, name="backscatter"):
    with open_containers(path) as (file,):
        return file.read(name)


def assert_rows(path, messages):
    expected = np.concatenate([SIGMA0_DB[ROWS_EACH * number :][:ROWS_EACH] for number in messages])
    np.testing.assert_allclose(read(path)[:, :3], expected.reshape(-1, 3), atol=1e-9)


@pytest.mark.parametrize("compressed", [True, False])
def test_another_decoder_reads_the_same_values(tmp_path, compressed):
    from pybufrkit.decoder import Decoder, generate_bufr_message

    few, sigma0_db = fans.cells(3), np.where(SIGMA0_DB[:3] < -28, np.nan, SIGMA0_DB[:3])
    path = fans.write(tmp_path / "a.bufr", few, sigma0_db, rows_each=2, compressed=compressed)
    data = [message.template_data.value for message in generate_bufr_message(Decoder(), path.read_bytes())]
    ids = np.array([item.id for item in data[0].decoded_descriptors_all_subsets[0]])
    theirs = np.concatenate([np.array(own.decoded_values_all_subsets, float) for own in data])
    for name, descriptors in {"backscatter": [21062, 21088], "antennaBeamAzimuth": 2134, "latitude": 5001}.items():
        ours = read(path, name).reshape(len(theirs), -1)
        np.testing.assert_allclose(ours[:, :3], theirs[:, np.isin(ids, descriptors)][:, :3], atol=1e-9)
    assert np.isnan(read(path)).any()
    start = (EPOCH - np.datetime64("1970")) / np.timedelta64(1, "s")
    assert read(path, "time").tolist() == np.repeat(start + few["seconds"] // 1, NODES).tolist()


def test_subsets_that_repeat_an_element_unequally_among_text_and_operators(tmp_path):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(handle, "numberOfSubsets", 3)
    eccodes.codes_set(handle, "compressedData", 0)
    eccodes.codes_set_array(handle, "inputDelayedDescriptorReplicationFactor", [1, 3, 0])
    descriptors = [1015, 204002, 31021, 2111, 204000, 101000, 31001, 21062, 5001, 21159]
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    given = {"radarIncidenceAngle": [41.0, 42, 43], "backscatter": [-1.0, -2, -3, -4], "latitude": [10.0, 20, 30]}
    for key, values in given.items():
        eccodes.codes_set_array(handle, key, values)
    eccodes.codes_set(handle, "pack", 1)
    (path := tmp_path / "a").write_bytes(eccodes.codes_get_message(handle))
    np.testing.assert_allclose(read(path), [[-1, np.nan, np.nan], [-2, -3, -4], [np.nan] * 3])
    for name in ("latitude", "radarIncidenceAngle"):
        np.testing.assert_allclose(read(path, name), given[name])
    assert (read(path, "ascatSigma0Usability") & 0xFFFF == 0xFFFF).all()  # a missing code has every bit set


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, sum(map(len, PARTS))) | st.integers(0, 90) | st.integers(len(PARTS[0]) - 12, len(PARTS[0]) + 70))
def test_a_file_cut_anywhere_gives_its_whole_messages_or_an_error(tmp_path_factory, length):
    (path := tmp_path_factory.mktemp("cut") / "cut.bfr").write_bytes(b"".join(PARTS)[:length])
    ends = np.cumsum([len(part) for part in PARTS]) - 4
    if not (whole := np.count_nonzero(ends <= length)):
        with pytest.raises(hy2jax.InputError, match="cut.bfr: cannot be read as .*(truncated|empty)"):
            read(path)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_rows(path, range(whole))
    is_begun = b"BUFR" in path.read_bytes()[ends[whole - 1] :]
    assert [f"message {whole + 1}, at byte" in str(item.message) for item in caught] == [True] * is_begun


def spoilt(part, at, new):
    at += part.index(b"BUFR")
    return part[:at] + new + part[at + len(new) :]


DAMAGE = {
    "start": lambda part: spoilt(part, 0, b"XXXX"),
    "length": lambda part: spoilt(part, 4, b"\x00\xff\xff"),
    "cut short": lambda part: part[:900],
    "zeroed": lambda part: bytes(len(part)),
    "unknown sequence": lambda part: spoilt(part, 37, b"\xff\xf0"),
    "too many subsets": lambda part: spoilt(part, 34, b"\xff\xff"),
}


@pytest.mark.parametrize("number", [0, 2])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_message_is_named_and_the_rest_are_read(tmp_path, damage, number):
    (path := tmp_path / "a.bufr").write_bytes(
        b"".join([*PARTS[:number], DAMAGE[damage](PARTS[number]), *PARTS[number + 1 :]])
    )
    with pytest.warns(hy2jax.Hy2jaxWarning, match=f"a.bufr: has 1 damaged message.*message {number + 1}, at byte"):
        assert_rows(path, [other for other in range(4) if other != number])


def test_a_crash_in_the_library_costs_only_that_message(tmp_path, monkeypatch):
    (path := tmp_path / "a.bufr").write_bytes(b"".join(PARTS))
    start, calls = isolation._helper, []

    def crash_second():
        calls.append(helper := start())
        if len(calls) == 2:
            os.kill(helper.pid, signal.SIGSEGV)
        return helper

    monkeypatch.setattr(isolation, "_helper", crash_second)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="message 2, at byte .*crashed"):
        assert_rows(path, [0, 2, 3])


def test_packed_padded_and_repeated_files_read_as_the_plain_one(tmp_path):
    bare = [part[part.index(b"BUFR") : -4] for part in PARTS]
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"".join(PARTS)))
    (tmp_path / "padded").write_bytes(b"\0\0\0".join(bare) + bytes(100))
    (tmp_path / "again.bin").write_bytes(b"".join([*PARTS[:2], bare[1], *PARTS[2:]]))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for number, part in enumerate(PARTS):
            archive.writestr(f"{number}.buf", part)
    for path in tmp_path.iterdir():
        assert_rows(path, range(4))


@pytest.mark.parametrize(("limit", "size"), [("IMPORTED_VALUES", 150_000), ("BUFR_MESSAGES", 3)])
def test_a_file_past_a_limit_is_refused_before_it_is_all_decoded(tmp_path, monkeypatch, limit, size):
    (path := tmp_path / "a.bufr").write_bytes(b"".join(PARTS))
    asked, ask = [], isolation.IsolatedReader.ask_each
    monkeypatch.setattr(isolation.IsolatedReader, "ask_each", lambda *given: asked.extend(given[2]) or ask(*given))
    monkeypatch.setattr(limits, limit, size)
    with pytest.raises(hy2jax.InputError, match=f"a.bufr: has .* the limit is {size:,}"):
        read(path)
    assert len(asked) <= 1


def test_info_names_the_mapping_and_other_commands_name_import(tmp_path, capsys):
    (path := tmp_path / "a.bufr").write_bytes(b"".join(PARTS))
    status, out, _ = run(capsys, "info", path)
    assert status == 0 and "sequence = 3 12 061" in out and "backscatter float64 (2016, 6) dB [" in out
    (tmp_path / "saved.toml").write_text(out)
    assert run(capsys, "import", path, "--mapping", tmp_path / "saved.toml", "-o", tmp_path / "a.nc")[0] == 0
    status, _, error = run(capsys, "process", path, "-o", tmp_path / "b.nc")
    assert status == 1 and "it is BUFR, which `hy2jax import` reads" in error
