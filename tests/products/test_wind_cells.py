"""Wind cells, against JPL's own file, the grid's formula on an orbit written here, and a second BUFR decoder."""

import gzip

import numpy as np
import pymap3d
import pytest
import xarray as xr
from cf import cf_failures
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, at, quiet_pass, run, shared

import hy2jax
from hy2jax.io.outputs.bufr import read_bufr
from hy2jax.io.outputs.products import summary
from hy2jax.products import swath

A, GM, J2, EARTH_RATE = 6_378_137.0, 3.986004418e14, 1.08263e-3, 7.292115e-5
RADIUS = 7_345_000.0
PERIOD = 2 * np.pi * np.sqrt(RADIUS**3 / GM)


def earth_turns(inclination):
    return EARTH_RATE * PERIOD / (2 * np.pi) + 1.5 * J2 * (A / RADIUS) ** 2 * np.cos(np.radians(inclination))


def on_grid(along, across, inclination, node):
    """The Earth-fixed direction of a point of the swath grid: the grid's formula, run backwards."""
    tilt = np.radians(inclination)
    x, y, z = np.cos(across) * np.cos(along), np.cos(across) * np.sin(along), np.sin(across)
    y, z = y * np.cos(tilt) - z * np.sin(tilt), y * np.sin(tilt) + z * np.cos(tilt)
    turn = np.radians(node) - earth_turns(inclination) * along
    return x * np.cos(turn) - y * np.sin(turn), x * np.sin(turn) + y * np.cos(turn), z


def level1b(start=0.0, orbits=0.02, inclination=99.34, node=170.0, step=0.05, seed=0):
    """Level 1B with a known row, cell and view for each pulse. `start` counts orbits from an ascending node."""
    rng = np.random.default_rng(seed)
    seconds = np.arange(start * PERIOD, (start + orbits) * PERIOD, step)
    count, spacecraft = len(seconds), 2 * np.pi * seconds / PERIOD
    beam, aft, cell = np.arange(count) % 2, rng.integers(0, 2, count), rng.integers(0, 76, count)
    row = np.floor(1624 * (spacecraft / (2 * np.pi) + 0.25)).astype(int) + (1 - 2 * aft) * rng.integers(2, 30, count)
    along = ((row + rng.uniform(0.02, 0.98, count)) / 1624 - 0.25) * 2 * np.pi
    x, y, z = on_grid(along, (38 - cell - rng.uniform(0.02, 0.98, count)) * 25e3 / A, inclination, node)
    below = pymap3d.ecef2geodetic(*(RADIUS * part for part in on_grid(spacecraft, 0, inclination, node)))
    sigma0, terms = rng.normal(0.002, 0.003, count), (0.0011, 0.0018, 0.0009)
    snr = sigma0 / 0.004
    columns = {
        "time": at(seconds),
        "beam": beam,
        "latitude": np.degrees(np.arctan2(z, np.hypot(x, y) * (1 - 1 / 298.257223563) ** 2)),
        "longitude": np.degrees(np.arctan2(y, x)),
        "subsatellite_latitude": below[0].astype("f4"),
        "subsatellite_longitude": below[1].astype("f4"),
        "incidence_angle": 41 + 7 * beam + rng.normal(0, 0.1, count),
        "azimuth_angle": rng.normal(0, 2, count) % 360,
        "sigma0": sigma0,
        "snr": snr,
        "kp": np.sqrt(terms[0] + terms[1] / snr + terms[2] / snr**2),
        **{f"kp_{name}": np.full(count, term) for name, term in zip("abc", terms, strict=True)},
        "land_fraction": rng.choice([0, 0.015, 0.025], count),
        "quality_flag": rng.choice([0, 513], count, p=[0.95, 0.05]),
        "true_row": row,
        "true_cell": cell,
        "true_view": 2 * aft + beam,
    }
    return xr.Dataset({name: ("pulse", values) for name, values in columns.items()}, attrs={"platform": "HY-2B"})


def sea(granule):
    return granule.isel(pulse=((granule.quality_flag == 0) & (granule.land_fraction <= 0.02)).values)


def true_sums(granule, cells, values=1.0):
    used = sea(granule)
    row = used.true_row.values - used.true_row.values.min() // 1624 * 1624
    sums = np.zeros(cells.sigma0.shape)
    np.add.at(sums, (cells.indexes["row"].get_indexer(row), used.true_cell.values, used.true_view.values), values)
    return sums


def assert_same(first, second):
    xr.testing.assert_allclose(first.drop_vars("time"), second.drop_vars("time"), rtol=1e-6, atol=1e-9)
    assert np.nanmax(np.abs((first.time - second.time).values / np.timedelta64(1, "s"))) < 1e-5


def test_real_quikscat_centroids_fall_in_their_own_cells(tmp_path):
    from pyhdf.SD import SD

    (path := tmp_path / "quikscat.hdf").write_bytes(
        gzip.decompress(shared("real/QS_S2B43581.20073060816.gz").read_bytes())
    )
    file = SD(str(path))
    names = ("orbit_inclination", "EquatorCrossingLongitude", "rev_orbit_period")
    inclination, node, period = (float(file.attributes()[name].split("\n")[2]) for name in names)
    pulses = sum(file.select(f"num_{view}")[:] for view in ("in_fore", "in_aft", "out_fore", "out_aft"))
    row, cell = np.nonzero(pulses)
    latitude, longitude = (np.radians(0.01 * file.select(name)[:][row, cell]) for name in ("wvc_lat", "wvc_lon"))
    orbit = swath.Revolution(np.radians(inclination), np.radians(node), 0.0, period, period / 86_400)
    spacecraft = (row / 1624 - 0.25) * 2 * np.pi + np.where(cell % 2, 0.14, -0.14)  # as far off as it ever is
    along, across = swath.along_and_across(orbit, swath.geocentric(latitude), longitude, spacecraft)
    assert len(row) > 55_000
    assert np.mean((swath.row_of(along) == row) & (swath.cell_of(across) == cell)) >= 0.999


@given(st.floats(-1, 1), st.sampled_from([0.002, 0.05]), st.sampled_from([66.0, 90.0, 99.34]), st.floats(-180, 180))
def test_each_pulse_of_any_pass_is_in_its_own_row_cell_and_view(start, orbits, inclination, node):
    granule = level1b(start, orbits, inclination, node, step=0.2)
    cells = hy2jax.cells(granule)
    np.testing.assert_array_equal(cells.pulse_count, true_sums(granule, cells))


def test_rows_run_on_across_orbits_and_skip_those_that_are_missing():
    granule = xr.concat([level1b(0.6, 1.3, step=0.5), level1b(14.3, 0.05, step=0.5)], "pulse")
    cells = hy2jax.cells(granule)
    assert np.count_nonzero(np.diff(cells.row) != 1) == 1
    np.testing.assert_array_equal(cells.pulse_count, true_sums(granule, cells))


def test_means_are_linear_signed_and_the_short_way_round():
    granule = level1b(0.2, 0.004, node=-147.0, step=0.002)
    cells, used = hy2jax.cells(granule), sea(granule)
    seen = cells.pulse_count.values > 0
    mean = true_sums(granule, cells, used.sigma0.values)[seen] / cells.pulse_count.values[seen]
    np.testing.assert_allclose(cells.sigma0.values[seen], mean, rtol=1e-6)
    assert (mean < 0).any() and np.isnan(cells.sigma0.values[~seen]).all()
    turned = true_sums(granule, cells, (used.azimuth_angle.values + 180) % 360)[seen] / cells.pulse_count.values[seen]
    np.testing.assert_allclose((cells.azimuth_angle.values[seen] + 180) % 360, turned, atol=0.01)
    assert used.longitude.min() < -179.9 and used.longitude.max() > 179.9
    places = pymap3d.geodetic2ecef(used.latitude.values, used.longitude.values, 0)
    count = np.where(seen.any(-1), cells.pulse_count.sum("view"), np.nan)
    centres = [true_sums(granule, cells, part).sum(-1) / count for part in places]
    apart = np.subtract(centres, pymap3d.geodetic2ecef(cells.latitude.values, cells.longitude.values, 0))
    assert np.nanmax(np.linalg.norm(apart, axis=0)) < 30  # a chord's middle lies under the surface


@pytest.mark.parametrize("dropped", [[], ["kp_a", "kp_b", "kp_c", "snr"]])
def test_kp_is_the_scatter_of_the_means(dropped):
    granule = level1b(orbits=0.004, step=0.001)
    truth, noise = 0.003, 0.004
    deviation = np.sqrt(0.0011 * truth**2 + 0.0018 * truth * noise + 0.0009 * noise**2)
    granule["sigma0"][:] = np.random.default_rng(1).normal(truth, deviation, granule.sizes["pulse"])
    snr = granule["snr"] = granule.sigma0 / noise
    granule["kp"] = np.sqrt(0.0011 + 0.0018 / snr + 0.0009 / snr**2)
    cells = hy2jax.cells(granule.drop_vars(dropped))
    misfit = ((cells.sigma0 - truth) / (cells.kp * cells.sigma0)).values[cells.pulse_count.values > 1]
    assert misfit.size > 2000 and np.std(misfit) == pytest.approx(1, abs=0.04)


def test_overlapping_granules_in_any_order_give_the_same_cells(tmp_path):
    granule = level1b(0.7, 0.1)
    for name, part in {"b": slice(0, 5000), "a": slice(4000, 9000), "c": slice(9000, None), "d": slice(50)}.items():
        granule.isel(pulse=part).to_netcdf(tmp_path / f"{name}.nc")
    assert_same(hy2jax.cells(tmp_path), hy2jax.cells(granule))


def test_a_pulse_flagged_in_one_granule_is_taken_from_the_other():
    granule = level1b()
    spoilt = granule.assign(quality_flag=granule.quality_flag | (granule.beam == 0))
    assert_same(hy2jax.cells([spoilt, granule]), hy2jax.cells(granule))


def test_the_centroid_places_a_pulse_and_says_how_much_land_it_holds():
    granule = level1b()
    names = ("latitude", "longitude", "land_fraction")
    moved = granule.assign({f"centroid_{name}": granule[name] for name in names})
    moved = moved.assign({name: granule[name] + 0.3 for name in names})
    assert_same(hy2jax.cells(moved), hy2jax.cells(granule))
    assert hy2jax.cells(moved, max_land=1).pulse_count.sum() == (granule.quality_flag == 0).sum()


@pytest.mark.slow
def test_fore_is_ahead_of_a_yaw_steered_spacecraft():
    product = hy2jax.process(quiet_pass("HY-2C", yaw_amplitude_deg=150.0, over=(0, -150)))
    cells = hy2jax.cells(product, max_land=1)
    assert cells.pulse_count.sum() == (product.quality_flag == 0).sum()
    ahead = np.cos(np.radians(cells.azimuth_angle - cells.heading)).values
    assert np.nanmin(ahead[..., :2]) > -0.2 and np.nanmax(ahead[..., 2:]) < 0.2
    assert np.nanmax(cells.incidence_angle[..., ::2]) < 44 < np.nanmin(cells.incidence_angle[..., 1::2])
    occupied = np.flatnonzero(cells.pulse_count.sum(["row", "view"]))
    assert abs(occupied[0] + occupied[-1] - 75) <= 1


def test_a_packed_file_with_a_coarse_track_gives_the_same_counts(tmp_path):
    granule = level1b(0.7, 0.1)
    names = ["time", "subsatellite_latitude", "subsatellite_longitude"]
    track = granule[names].isel(pulse=slice(7, None, 200)).rename(pulse="track", time="track_time")
    packing = {name: {"dtype": "i4", "scale_factor": 1e-4, "_FillValue": -(2**31)} for name in ("latitude", *names[1:])}
    granule.drop_vars(names[1:]).merge(track).to_netcdf(tmp_path / "packed.nc", encoding=packing)
    cells = hy2jax.cells(tmp_path / "packed.nc")
    np.testing.assert_array_equal(cells.pulse_count, true_sums(granule, cells))


def test_beams_are_inner_and_outer_by_their_look_angles():
    granule = level1b()
    swapped = granule.assign(beam=1 - granule.beam).assign_attrs(
        hy2jax_instrument="beams=[{look_deg=41},{look_deg=35}]"
    )
    assert_same(hy2jax.cells(swapped), hy2jax.cells(granule))


def test_a_level1b_of_the_first_release_is_read():
    stored = xr.load_dataset(DATA / "version1" / "level1b.nc")
    cells = hy2jax.cells(DATA / "version1" / "level1b.nc", max_land=1)
    assert cells.pulse_count.sum() == (stored.quality_flag == 0).sum() > 100


def test_the_command_writes_cf_that_plot_and_info_know(tmp_path, capsys):
    (granule := level1b(0.7, 0.1)).to_netcdf(tmp_path / "l1b.nc")
    assert run(capsys, "cells", tmp_path / "l1b.nc", "-o", tmp_path / "cells.nc")[0] == 0
    assert_same(xr.load_dataset(tmp_path / "cells.nc"), hy2jax.cells(granule))
    hy2jax.cells(granule).to_netcdf(tmp_path / "saved.nc")
    assert cf_failures(tmp_path / "cells.nc") == cf_failures(tmp_path / "saved.nc") == []
    assert summary(tmp_path / "cells.nc")["pulses"] == sea(granule).sizes["pulse"]
    assert summary(tmp_path / "l1b.nc") is None
    assert len(hy2jax.plot(tmp_path / "cells.nc").axes) == 5


def test_another_decoder_reads_the_bufr_to_its_precision(tmp_path):
    from pybufrkit.decoder import Decoder, generate_bufr_message

    granule = level1b(0.748, 0.001, step=0.002)
    granule.attrs["hy2jax_instrument"] = "beams = [{look_deg=35,polarization='HH'}, {look_deg=41,polarization='VV'}]"
    for name in ("sigma0", "snr"):
        granule[name] = granule[name] * 10.0 ** (granule.true_cell % 4)
    hy2jax.cells(granule, tmp_path / "cells.bufr")
    cells = hy2jax.cells(granule)
    cells = cells.isel(row=cells.pulse_count.any(["cell", "view"]))
    messages = list(generate_bufr_message(Decoder(), (tmp_path / "cells.bufr").read_bytes()))
    assert messages[0].unexpanded_descriptors.value == [312028]
    ids = np.array([item.id for item in messages[0].template_data.value.decoded_descriptors_all_subsets[0]])
    table = np.array([message.template_data.value.decoded_values_all_subsets for message in messages], float)

    def field(*descriptors):
        return table[..., np.isin(ids, descriptors)]

    def assert_within(found, expected, step):
        np.testing.assert_allclose(found, expected, rtol=0, atol=0.502 * step)

    seen = cells.pulse_count.values > 0
    assert table.shape == (cells.sizes["row"], 76, 118) and (field(1007) == 503).all()
    np.testing.assert_array_equal(field(5034)[:, 0, 0], cells.row % 1624 + 1)
    np.testing.assert_array_equal(field(6034)[0, :, 0], np.arange(1, 77))
    np.testing.assert_array_equal(field(21110, 21111, 21112, 21113), cells.pulse_count)
    np.testing.assert_array_equal(field(2104)[..., 2:], np.where(seen, [0, 1, 0, 1], np.nan))
    np.testing.assert_array_equal(field(21115), np.where(seen, (cells.sigma0 < 0) * 2**14, 2**16))
    for descriptor, name in ((5002, "latitude"), (6002, "longitude")):
        assert_within(field(descriptor), np.dstack([cells[name], cells[f"view_{name}"]]), 0.01)
    assert_within(field(2111), cells.incidence_angle, 0.01)
    assert_within(field(2112), cells.azimuth_angle, 0.01)
    assert_within(field(21123), 10 * np.log10(np.abs(cells.sigma0)), 0.01)
    clock = field(4001, 4002, 4003, 4004, 4005, 4006)[..., :6].astype(int)
    assert (clock == clock[:, :1]).all()
    times = np.array(["{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*parts) for parts in clock[:, 0]], "M8[ns]")
    assert_within(np.diff(times) / np.timedelta64(1, "s"), np.diff(cells.row) * 3.85, 2)
    # A row's time is the spacecraft's passing, and the nearest pulses here look 1.5 rows (5.8 s) ahead or behind.
    lead = (times[:, None] - cells.time.values) / np.timedelta64(1, "s")
    fore, aft = seen[..., :2].any(-1), seen[..., 2:].any(-1)
    assert 5 < lead[fore & ~aft].min() < 8 and -8 < lead[aft & ~fore].max() < -5
    sigma0 = 10 ** (field(21123) / 10) * np.where(field(21115) == 2**14, -1, 1)
    variance = (field(21106) - 1) * sigma0**2 + field(21107) * sigma0 + 10 ** (field(21114) / 10)
    np.testing.assert_allclose(np.sqrt(variance) / np.abs(sigma0), cells.kp, rtol=0.002)

    again = read_bufr(tmp_path / "cells.bufr")
    np.testing.assert_allclose(again.sigma0, cells.sigma0, rtol=0.0012)
    assert summary(tmp_path / "cells.bufr")["pulses"] == cells.pulse_count.sum()
    (tmp_path / "cut.bufr").write_bytes((tmp_path / "cells.bufr").read_bytes()[:-100])
    with pytest.raises(hy2jax.InputError, match="cut.bufr.*truncated"):
        hy2jax.plot(tmp_path / "cut.bufr")


def test_a_lone_fragment_is_named_and_stops_nothing():
    with pytest.warns(hy2jax.Hy2jaxWarning, match="lone stretch of pulses, at 2024-03-01T17:"):
        cells = hy2jax.cells([level1b(), level1b(3).isel(pulse=slice(3))])
    np.testing.assert_array_equal(cells.pulse_count, hy2jax.cells(level1b()).pulse_count)


@pytest.mark.parametrize(
    ("granules", "cause"),
    [
        (lambda: [level1b(), level1b(0.1).assign_attrs(platform="HY-2C")], "platform HY-2C.*do not belong"),
        (lambda: [level1b(), level1b(0.01, node=100)], "not that of one spacecraft"),
        (lambda: level1b().assign(land_fraction=lambda data: data.land_fraction + 0.5), "no usable pulse with at most"),
        (lambda: level1b().isel(pulse=slice(0)), "no usable pulse"),
        (lambda: level1b().isel(pulse=slice(1)), "too short"),
        (lambda: level1b().rename(sigma0="signal"), "need sigma0"),
        (lambda: level1b().drop_vars("subsatellite_latitude"), "no variable 'subsatellite_latitude'"),
        (lambda: DATA / "uniform_l1a.nc", "is Level 1A; run"),
    ],
)
def test_what_gives_no_cells_is_refused_and_leaves_no_file(granules, cause, tmp_path):
    with pytest.raises(hy2jax.InputError, match=cause):
        hy2jax.cells(granules(), tmp_path / "cells.nc")
    assert not list(tmp_path.iterdir())


def test_a_bad_file_is_left_out_and_an_input_is_not_overwritten(tmp_path):
    level1b().to_netcdf(tmp_path / "good.nc")
    (tmp_path / "bad.nc").write_bytes((tmp_path / "good.nc").read_bytes()[:3000])
    with pytest.warns(hy2jax.Hy2jaxWarning, match="bad.nc.*left out"):
        cells = hy2jax.cells(tmp_path)
    assert cells.hy2jax_left_out.endswith("bad.nc") and cells.pulse_count.sum() == sea(level1b()).sizes["pulse"]
    with pytest.raises(hy2jax.InputError, match="never overwritten"):
        hy2jax.cells(tmp_path, tmp_path / "good.nc")


def test_two_satellites_joined_in_one_dataset_are_refused():
    with pytest.raises(hy2jax.InputError, match="joins the pulses of two satellites, in orbits inclined at 99 and 66"):
        hy2jax.cells(xr.concat([level1b(), level1b(start=5.0, inclination=66.0)], "pulse"))
