"""netCDF-3, netCDF-4, HDF5 and HDF4, whole or damaged, plain or compressed; against the formats' own libraries."""

import bz2
import gzip
import lzma
import os
import signal
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import DATA, shared

import hy2jax
from hy2jax import limits
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.containers import isolation
from hy2jax.io.arrays.containers.opening import isolated_readers, open_containers

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]


def write_sample(path, form, unlimited, **how):
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title, file.pair = "海洋 2", np.array([1.5, 2.5], "f4")
        for name, size in (("n", None if unlimited else 7), ("m", 7), ("k", 3)):
            file.createDimension(name, size)
        for name, dtype, dims in (
            ("m", "f4", "m"),
            ("s", "f8", ""),
            ("a", "i2", "nk"),
            ("b", "i1", "n"),
            ("c", "f8", "nmk"),
        ):
            variable = file.createVariable(name, dtype, tuple(dims), **(how if dims else {}))
            variable[...] = rng.integers(0, 100, [3 if dim == "k" else 7 for dim in dims])
            variable.units = "m"


@pytest.mark.parametrize("unlimited", [False, True])
@pytest.mark.parametrize("form", FORMATS)
def test_every_netcdf_form_reads_as_in_its_library_and_is_refused_when_cut(tmp_path, form, unlimited):
    path = tmp_path / "sample.dat"
    write_sample(path, form, unlimited)
    expected = xr.load_dataset(path, engine="netcdf4", decode_cf=False).drop_indexes("m")
    with netcdf.opened(path) as dataset:
        for part in ({"n": slice(2, 5)}, {"n": 3, "k": slice(1, None)}, {"n": slice(None, None, -2), "m": [4, 1]}, {}):
            xr.testing.assert_identical(dataset.isel(part), expected.isel(part))
    for size in (path.stat().st_size - 1, path.stat().st_size // 2, 60, 0):
        os.truncate(path, size)
        with pytest.raises(hy2jax.InputError, match="truncated" if size else "empty"), netcdf.opened(path):
            pass


@pytest.mark.parametrize("filter_name", ["zlib", "zstd", "bzip2"])
def test_netcdf_filters_in_the_helper(tmp_path, filter_name):
    write_sample(tmp_path / "a.nc", "NETCDF4", False, compression=filter_name)
    with isolated_readers(), netcdf.opened(tmp_path / "a.nc") as dataset:
        np.testing.assert_array_equal(dataset["c"][2:4], xr.load_dataset(tmp_path / "a.nc")["c"][2:4])


def test_a_variable_that_was_not_written_to_the_end_has_fills(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("n", None)
        file.createVariable("long", "f4", "n")[:] = [1, 2, 3]
        file.createVariable("short", "f4", "n")[:1] = [1]
    with netcdf.opened(tmp_path / "a.nc") as dataset:
        np.testing.assert_array_equal(netcdf.numbers("a", dataset["short"]), [1, np.nan, np.nan])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_text_ends_at_the_first_nul(tmp_path, form):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=form) as file:
        file.createVariable("v", "f4").units = b"km\0A\xfe\x7f left over"
    with netcdf.opened(tmp_path / "a.nc") as dataset:
        assert dataset["v"].attrs == {"units": "km"}


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_granule_is_the_same_granule(tmp_path, uniform, pack):
    (tmp_path / "a.nc").write_bytes(pack((DATA / "uniform_l1a.nc").read_bytes()))
    xr.testing.assert_identical(hy2jax.open_level1a(tmp_path / "a.nc"), uniform)


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 1_000_000)
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(b"CDF\x01" + bytes(5_000_000)))
    with pytest.raises(hy2jax.InputError, match="bytes or more when unpacked"):
        hy2jax.open_level1a(tmp_path / "a.nc.gz")


def test_a_zip_of_two_granules_is_not_taken_for_one(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        for name in ("uniform_l1a.nc", "steered_l1a.nc"):
            archive.write(DATA / name, name)
    with pytest.raises(hy2jax.InputError, match="is a zip of 2 files"):
        hy2jax.open_level1a(tmp_path / "two.zip")


@pytest.mark.parametrize("name", ["half", "attr2d", "varattr2d", "lzf", "compound_pos"])
def test_hdf5_that_the_netcdf_library_cannot_read(name):
    granule, plain = (
        hy2jax.import_granule(DATA / "hdf5" / f"{stem}.h5.xz", DATA / "hdf5" / "mapping.toml")
        for stem in (name, "plain")
    )
    xr.testing.assert_equal(granule.drop_vars("sigma0"), plain.drop_vars("sigma0"))
    np.testing.assert_allclose(granule.sigma0, plain.sigma0, rtol=5e-4 if name == "half" else 0)
    assert np.isfinite(plain.sigma0).all()


def test_hdf5_links_that_loop_dangle_or_leave_the_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file["g/v"] = np.array([(3, 2, 1)], [("z", "f4"), ("y", "f4"), ("x", "f4")])
        file["g/loop"], file["gone"], file["out"] = file["g"], h5py.SoftLink("/no"), h5py.ExternalLink("b.h5", "/v")
    with open_containers(tmp_path / "a.h5") as (container,):
        assert sorted(container.variables) == ["g/v", "g/v/x", "g/v/y", "g/v/z"]
        assert container.read("g/v").tolist() == [[1, 2, 3]]


def test_a_crash_in_the_library_costs_only_that_file(tmp_path, monkeypatch):
    for name in ("a", "b", "c"):
        (tmp_path / f"{name}.h5").write_bytes(lzma.decompress((DATA / "hdf5" / "lzf.h5.xz").read_bytes()))
    start = isolation._helper

    def crash_once():
        helper = start()
        os.kill(helper.pid, signal.SIGSEGV)
        monkeypatch.undo()
        return helper

    def progress(done, total):
        if done == 1:
            monkeypatch.setattr(isolation, "_helper", crash_once)

    batch = hy2jax.import_files(tmp_path, DATA / "hdf5" / "mapping.toml", tmp_path / "out", progress=progress)
    assert [path.name for path in batch.written] == ["a_l1a.nc", "c_l1a.nc"]
    assert "b.h5: cannot be read as HDF5" in str(batch.failed[tmp_path / "b.h5"])
    assert "crashed" in str(batch.failed[tmp_path / "b.h5"])


def test_the_real_quikscat_file(tmp_path):
    library = pytest.importorskip("pyhdf.SD")
    path = shared("real/QS_S2B43581.20073060816.gz")
    (tmp_path / "plain.hdf").write_bytes(gzip.decompress(path.read_bytes()))
    theirs = library.SD(str(tmp_path / "plain.hdf"))
    with netcdf.opened(path) as dataset:
        for name in theirs.datasets():
            array = theirs.select(name)
            scale, _, offset, _, _ = array.getcal()
            low, high = array.attributes()["valid_range"]
            raw = array.get().astype(float)
            expected = np.where((raw >= low) & (raw <= high), scale * (raw - offset), np.nan)
            np.testing.assert_allclose(netcdf.numbers(path, dataset[name]), expected, rtol=1e-12, err_msg=name)
        times = dataset["wvc_row_time"].values
    assert (len(times), times[0], times[-1]) == (1624, b"2007-305T12:21:20.806", b"2007-305T14:02:16.261")
    about = hy2jax.info(path)
    assert about["variables"]["atten_corr"]["span"] == pytest.approx((0, 0.31))
    attrs = about["attributes"]
    assert (attrs["PlatformShortName"], attrs["rev_number"], attrs["orbit_inclination"]) == (
        "QuikSCAT",
        43581,
        98.62972,
    )
    assert attrs["ancillary_data_descriptors"][:2] == ["QS_PC2B0006.25", "QS_MC2B0001"]
    os.truncate(tmp_path / "plain.hdf", 3_000_000)
    with pytest.raises(hy2jax.InputError, match="truncated"):
        hy2jax.info(tmp_path / "plain.hdf")


def test_hdf4_takes_the_offset_off_first_and_has_times_in_a_table(tmp_path):
    library = pytest.importorskip("pyhdf.SD")
    import pyhdf.VS  # noqa: F401
    from pyhdf.HDF import HC, HDF

    arrays = library.SD(str(tmp_path / "a.hdf"), library.SDC.WRITE | library.SDC.CREATE)
    array = arrays.create("tb", library.SDC.INT16, 2)
    array[:] = np.array([1100, 1200], "i2")
    array.setcal(0.5, 0.0, 1000.0, 0.0, library.SDC.INT16)
    arrays.end()
    file = HDF(str(tmp_path / "a.hdf"), HC.WRITE)
    tables = file.vstart()
    table = tables.create("frames", [("utc", HC.CHAR8, 24), ("scan", HC.FLOAT32, 1)])
    table.write([["2007-305T12:21:20.806", 10.0], ["2007-305T12:21:21.000", 20.0]])
    table.detach(), tables.end(), file.close()
    (tmp_path / "map.toml").write_text('time = "frames/utc"\nantenna_azimuth = "frames/scan"\nsignal = "tb"')
    granule = hy2jax.import_granule(tmp_path / "a.hdf", tmp_path / "map.toml")
    assert (granule.signal.values.tolist(), granule.antenna_azimuth.values.tolist()) == ([50, 100], [10, 20])
    assert granule.time[0] == np.datetime64("2007-11-01T12:21:20.806")


def test_hdf4_reads_as_pyhdf_does(tmp_path, monkeypatch):
    library = pytest.importorskip("pyhdf.SD")
    import pyhdf.VS  # noqa: F401
    from pyhdf.HDF import HC, HDF

    from hy2jax.io.arrays.containers.hdf4 import Hdf4Reader

    path, counts = str(tmp_path / "a.hdf"), np.arange(60, dtype="i2").reshape(20, 3)
    arrays = library.SD(path, library.SDC.WRITE | library.SDC.CREATE)
    array = arrays.create("tb", library.SDC.INT16, counts.shape)
    array.setcompress(library.SDC.COMP_DEFLATE, 6)
    array.dim(0).setname("scan")
    array.dim(0).setstrs("scan line", "count", "")
    array[:] = counts
    arrays.end()
    file = HDF(path, HC.WRITE)
    tables, clock = file.vstart(), b"2007-305T12:21:20.806"
    table = tables.create("frames", [("gains", HC.UINT8, 8), ("utc", HC.UINT8, len(clock))])
    table.write([[list(range(60, 68)), list(clock)]])
    table.detach(), tables.end(), file.close()

    whole_reads, get = [], library.SDS.get
    monkeypatch.setattr(library.SDS, "get", lambda own: whole_reads.append(own) or get(own))
    reader = Hdf4Reader(path)
    assert list(reader.listing().variables) == ["tb", "frames/gains", "frames/utc"]
    np.testing.assert_array_equal([reader.read("tb", (row,)) for row in range(20)], counts)
    assert len(whole_reads) == 1
    assert reader.read("frames/gains", ()).tolist() == [list(range(60, 68))]
    assert reader.read("frames/utc", ()).tolist() == [clock]
    reader.close()
