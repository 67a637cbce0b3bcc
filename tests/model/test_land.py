"""The footprint's share of land, against closed forms and the real coastline."""

import jax
import numpy as np
import pymap3d
import pytest
import xarray as xr
from scipy.special import ndtr
from support import DATA, HIDDEN, measured, scanner

import hy2jax
from hy2jax.execution.runtime import choose_runtime
from hy2jax.level1b import landmap
from hy2jax.model import land as model
from hy2jax.model import locate
from hy2jax.model.ellipse import Ellipse, ground_ellipse
from hy2jax.model.numerics import sparse
from hy2jax.model.slices import slice_patches, summed_patch
from hy2jax.model.vector import Vector


def half_plane(west=-20.0, east=20.0, coast=0.0):
    """Land east of a meridian."""
    latitude, longitude = np.arange(14.99, -15, -0.02), np.arange(west + 0.01, east, 0.02)
    land = np.broadcast_to(longitude > coast, (len(latitude), len(longitude))).astype("i1")
    return xr.Dataset({"lsm": (("latitude", "longitude"), land)}, {"latitude": latitude, "longitude": longitude % 360})


@pytest.mark.parametrize("coast", [0.0, 180.0])
@pytest.mark.parametrize("radar", [False, True])
def test_a_straight_coast_gives_the_normal_distribution(tmp_path, radar, coast):
    granule = measured(np.arange(81) * 0.005, np.linspace(-4, 4, 81), longitude_deg=coast)
    product = hy2jax.process(
        granule,
        "HY-2A" if radar else scanner(tmp_path),
        model="paper",
        land_mask=half_plane(coast - 20, coast + 20, coast),
    )
    east = np.radians((product.longitude - coast + 180) % 360 - 180) * 6378137 * np.cos(np.radians(product.latitude))
    deviation = product.slant_range * np.radians(1.5) / np.sqrt((16 if radar else 8) * np.log(2))
    np.testing.assert_allclose(product.land_fraction, ndtr(east / deviation), atol=0.015)


def test_cells_off_a_regional_mask_have_no_land_fraction(tmp_path):
    product = hy2jax.process(measured([0, 1], [90, 270]), scanner(tmp_path), land_mask=half_plane(-3, 20))
    assert product.land_fraction[0] == 1
    assert np.isnan(product.land_fraction[1])
    assert not product.quality_flag.any()


def test_a_mask_of_other_values_is_refused(tmp_path):
    with pytest.raises(hy2jax.InputError, match="runs from 0 to 7"):
        hy2jax.process(measured(0, 0), scanner(tmp_path), land_mask=half_plane() * 7)


@pytest.mark.parametrize(("latitude", "longitude", "land"), [(23, 10, 1), (0, -30, 0), (-1.1, 33, 0), (19, 109.7, 1)])
def test_the_built_in_mask_knows_desert_ocean_lake_and_island(tmp_path, latitude, longitude, land):
    product = hy2jax.process(measured(0, 0, latitude_deg=latitude, longitude_deg=longitude), scanner(tmp_path, 0))
    assert product.land_fraction[0] == pytest.approx(land, abs=0.02)


def test_the_simulated_land_is_where_the_processor_says(coastal_pass):
    product = hy2jax.process(coastal_pass, corrections=HIDDEN)
    levels = [float(product.sigma0.where(abs(product.land_fraction - share) < 0.05).mean()) for share in (0, 0.5, 1)]
    assert levels[2] > 3 * levels[0]
    assert levels[1] == pytest.approx((levels[0] + levels[2]) / 2, rel=0.15)


def _three_fractions(shared, pulses):
    known, broad, sharp = shared

    def one(pulse):
        cell = locate(*known, pulse)
        whole = ground_ellipse(known[0], cell, pulse), cell.latitude, cell.longitude, cell.valid
        patches = summed_patch(known[0], cell, pulse), slice_patches(known[0], cell, pulse)
        return whole, *((patch.ellipse, patch.latitude, patch.longitude, patch.valid) for patch in patches)

    whole, summed, slices = jax.vmap(one)(pulses)
    return (
        model.land_fractions(broad, *whole),
        model.land_fractions(broad, *summed, model.SUMMED_SLICES),
        model.land_fractions(sharp, *slices, model.ONE_SLICE),
    )


@pytest.mark.slow
def test_footprints_and_slices_match_the_coast_reference():
    """Most of the difference is in lakes, which the reference's coast lacks."""
    ready = hy2jax.prepare(DATA / "coast_l1a.nc")
    index = np.flatnonzero(ready.usable)
    truth = xr.load_dataset(DATA / "coast_truth.nc").isel(pulse=index)
    maps = landmap.land_map_for(ready), landmap.slice_land_map_for(ready)
    shared = (ready.instrument, ready.corrections, ready.track), *maps
    whole, summed, slices = choose_runtime().map(_three_fractions, shared, ready.pulses(index), 4096)
    share, expected = truth.echo_share, truth.slice_land_fraction
    strongest = share >= np.sort(share)[:, -3:-2]
    assert np.sqrt(np.mean((slices - expected.values)[share.values > 0.03] ** 2)) < 0.025
    assert np.sqrt(np.mean((whole - expected.weighted(share).mean("slice")) ** 2)) < 0.02
    assert np.sqrt(np.mean((summed - expected.weighted(share * strongest).mean("slice")) ** 2)) < 0.02


def scattered_ellipses(latitude, longitude, height, along, across, count=600):
    """Level ellipses, turned every way, within 50 km of a place; and the place of each."""
    rng = np.random.default_rng(1)
    places = pymap3d.enu2geodetic(*rng.uniform(-5e4, 5e4, (2, count)), 0, latitude, longitude, 0)[:2]
    turn = rng.uniform(0, 2 * np.pi, count)
    axes = (
        Vector(*pymap3d.enu2uvw(length * np.sin(angle), length * np.cos(angle), 0, *places))
        for length, angle in ((along, turn), (across, turn + np.pi / 2))
    )
    return Ellipse(Vector(*pymap3d.geodetic2ecef(*places, height)), *axes, np.zeros(count)), *np.radians(places)


def land_between(west, east, south):
    """Land between two meridians, on a mask from `south` to the north pole or for ten degrees."""
    latitude, longitude = np.arange(south + 0.01, min(south + 10, 90), 0.02), np.arange(0.01, 360, 0.02)
    land = np.broadcast_to((longitude - west) % 360 < east - west, (len(latitude), len(longitude))).astype("i1")
    return xr.Dataset({"lsm": (("latitude", "longitude"), land)}, {"latitude": latitude, "longitude": longitude})


def straight_coast_error(lattice, size, latitude, longitude, height, along, across):
    """Against the normal distribution, where the coast is a meridian and, at a pole, the opposite one too."""
    mask = land_between(longitude, longitude + 180, min(latitude - 5, 86))
    ellipses, *places = scattered_ellipses(latitude, longitude, height, along, across)
    inland = Vector(-np.sin(np.radians(longitude)), np.cos(np.radians(longitude)), 0.0)
    expected = ndtr(ellipses.centre.dot(inland) / np.hypot(ellipses.along.dot(inland), ellipses.across.dot(inland)))
    fractions = choose_runtime().compile(model.land_fractions, lattice=lattice)
    return np.abs(fractions(landmap.land_map(mask, size), ellipses, *places, np.ones(600, bool)) - expected).max()


@pytest.mark.parametrize(
    ("latitude", "longitude", "height", "bound"), [(45, 30, 6000, 0.006), (-70, 180, 0, 0.006), (90, 10, 0, 0.03)]
)
def test_footprints_on_a_plateau_at_the_dateline_and_at_the_pole(x64, latitude, longitude, height, bound):
    assert straight_coast_error(model.FOOTPRINT, (9800, 16300), latitude, longitude, height, 16300, 10700) < bound


@pytest.mark.parametrize(
    ("lattice", "least", "along"), [(model.SUMMED_SLICES, 9800, 11300), (model.ONE_SLICE, 5200, 4200)]
)
def test_slices_at_a_straight_coast(x64, lattice, least, along):
    assert straight_coast_error(lattice, (least, 16300), 45, 30, 0, along, 10200) < (
        0.02 if lattice is model.SUMMED_SLICES else 0.03
    )


def test_the_gpus_strategy_and_the_differentiable_form_give_the_cpus_values(x64, monkeypatch):
    land = landmap.land_map(None, (9800, 16300))
    ellipses, *places = scattered_ellipses(11, 123.3, 0, 16300, 10700)
    given = land, ellipses._replace(skew=np.linspace(-0.3, 0.3, 600)), *places, np.arange(600) % 7 > 0
    gathered = choose_runtime().compile(model.land_fractions)(*given)
    monkeypatch.setattr(model, "where_needed", sparse.all_at_once)
    at_once = jax.jit(lambda *given: model.land_fractions(*given))(*given)
    smooth = np.where(given[-1], choose_runtime().compile(model.land_fraction)(*given[:2]), np.nan)
    assert np.nanstd(gathered) > 0.1
    np.testing.assert_allclose(at_once, gathered, atol=3e-4)
    np.testing.assert_allclose(smooth, gathered, atol=0.008)


@pytest.mark.parametrize("spoil", [lambda raw: raw, lambda raw: raw[:-999], lambda raw: raw[:900] + b"?" + raw[901:]])
def test_a_stored_map_is_read_back_or_else_made_again(tmp_path, monkeypatch, spoil):
    mask, reads = landmap.read_mask(half_plane()), []
    monkeypatch.setenv("HY2JAX_CACHE", str(tmp_path))
    monkeypatch.setattr(landmap, "read_mask", lambda source: reads.append(source) or mask)
    first = landmap._from_file.__wrapped__(None, 0, 7000, 5000, 50000)
    (stored,) = tmp_path.glob("land-*")
    whole = stored.read_bytes()
    stored.write_bytes(spoil(whole))
    second = landmap._from_file.__wrapped__(None, 0, 7000, 5000, 50000)
    jax.tree.map(np.testing.assert_array_equal, first, second)
    assert len(reads) == (1 if spoil(whole) == whole else 2)
