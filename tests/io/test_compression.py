"""Packed files."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import ncompress
import numpy as np
import pytest

from hy2jax.errors import InputError
from hy2jax.io.compression import read_unpacked, unpacked


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "Z": lambda content: ncompress.compress(content),  # held bare, it is reported as leaked at exit
    "zip": lambda content: zipped({"a/": b"", "a/orbit.sp3": content, "__MACOSX/a/._orbit.sp3": b"note"}),
    "Z.gz": lambda content: gzip.compress(ncompress.compress(content)),
}
CONTENT = np.random.default_rng(0).integers(48, 58, 200_000, np.uint8).tobytes()


@pytest.mark.parametrize("suffix", PACKERS)
def test_a_packed_file_gives_its_content_under_its_plain_name(tmp_path, suffix):
    (path := tmp_path / f"orbit.sp3.{suffix}").write_bytes(PACKERS[suffix](CONTENT))
    assert read_unpacked(path, len(CONTENT)) == CONTENT
    with unpacked(path, len(CONTENT)) as (copy,):
        assert (copy.name, copy.read_bytes()) == ("orbit.sp3", CONTENT)
    assert not copy.exists()


def test_a_plain_file_is_not_copied_whatever_its_name(tmp_path):
    (path := tmp_path / "plain.gz").write_bytes(b"BZh is not enough")
    with unpacked(path) as paths:
        assert paths == [path]


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_a_cut_off_archive_is_refused(tmp_path, suffix):
    (path := tmp_path / "cut").write_bytes(PACKERS[suffix](CONTENT)[:-30])
    with pytest.raises(InputError, match="cut: is a truncated or damaged"):
        read_unpacked(path, 10**6)
    with pytest.raises(InputError, match="cut: is a truncated or damaged"), unpacked(path):
        pass


def test_a_damaged_dot_z_file_is_refused(tmp_path):
    (path := tmp_path / "bad.Z").write_bytes(ncompress.compress(CONTENT)[:20] + b"\xff" * 500)
    with pytest.raises(InputError, match="damaged .Z"):
        read_unpacked(path, 10**6)


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "Z", "zip"])
def test_the_limit_holds_while_unpacking_and_memory_stays_flat(tmp_path, suffix):
    (path := tmp_path / "large").write_bytes(PACKERS[suffix](bytes(20_000_000)))
    tracemalloc.start()
    with pytest.raises(InputError, match="when unpacked; the limit is 1,000,000"):
        read_unpacked(path, 1_000_000)
    with pytest.raises(InputError, match="when unpacked; the limit is 15,000,000"), unpacked(path, 15_000_000):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8_000_000


def test_a_zip_gives_all_its_members_inside_the_temporary_folder(tmp_path):
    (path := tmp_path / "winds.zip").write_bytes(zipped({"../u.nc": b"u", "v/u.nc.gz": gzip.compress(b"v")}))
    with unpacked(path) as copies:
        assert [(copy.name, copy.read_bytes()) for copy in copies] == [("u.nc", b"u"), ("u.nc", b"v")]
        assert all(copy.resolve().parents[1].name.startswith("hy2jax-") for copy in copies)
    with pytest.raises(InputError, match="zip of 2 files"):
        read_unpacked(path, 1000)
