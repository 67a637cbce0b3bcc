"""A radar's measured sigma0: its two readings, in the model, in `process` and in the fit."""

import tomllib
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import HIDDEN, decibels, errors_of, quiet_pass, run

import hy2jax
from hy2jax import model
from hy2jax.fit import readings
from hy2jax.model.band_land import band_ends, band_excess
from hy2jax.model.ellipsoid import latitude_longitude

MISPOINTED = {"roll_deg": 0.2, "look_deg": [0.1, -0.2]}


def as_held(telemetry, slices_summed=3, **attrs):
    """The sigma0 of a producer who knew of no error, and nothing else of the receiver."""
    nominal = hy2jax.load_instrument("HY-2A")
    product = hy2jax.process(telemetry, replace(nominal, radar=replace(nominal.radar, slices_summed=slices_summed)))
    granule = telemetry.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", product.sigma0.values))
    return granule.assign_attrs(attrs)


def test_fits_that_agree_on_the_reading_combine():
    pointing, gain = {"roll_deg": 0.1, "sigma0_from": "footprint"}, {"gain_db": 0.2, "sigma0_from": "footprint"}
    assert hy2jax.load_corrections([pointing, gain]).reading == hy2jax.load_corrections(gain).reading != 0
    with pytest.raises(hy2jax.InputError, match="sets 'sigma0_from'"):
        hy2jax.load_corrections([pointing, gain | {"sigma0_from": "summed slices"}])


@pytest.mark.slow
def test_process_follows_the_reading_of_the_corrections_or_else_of_the_granule():
    """Over a uniform scene, a whole footprint's sigma0 barely depends on pointing, and that of summed slices does."""
    summed = as_held(quiet_pass(corrections=MISPOINTED))
    assert np.nanstd(decibels(summed.sigma0)) > 0.2
    assert np.nanstd(decibels(hy2jax.process(summed, corrections=MISPOINTED).sigma0)) < 0.02
    whole = summed.assign(sigma0=summed.sigma0 * 0 + 0.1)
    product = hy2jax.process(whole, corrections=MISPOINTED | {"sigma0_from": "Whole footprint"})
    nominal = hy2jax.process(whole)
    by_hand = (product.slant_range / nominal.slant_range) ** 2 * 0.1
    by_hand *= np.cos(np.radians(product.incidence_angle)) / np.cos(np.radians(nominal.incidence_angle))
    assert np.nanmax(np.abs(decibels(product.sigma0 / by_hand))) < 0.03  # the scan offset and the air are left out
    cut = as_held(quiet_pass(corrections=MISPOINTED), 8)
    for is_cut in (True, False):
        told = MISPOINTED | {"sigma0_from": "footprint", "footprint_is_cut": is_cut}
        assert (np.nanstd(decibels(hy2jax.process(cut, corrections=told).sigma0)) < 0.005) == is_cut
    assert product.attrs["sigma0_from"] == "footprint"
    assert np.nanmax(np.abs(product.centroid_latitude - product.latitude)) < 0.003
    with pytest.warns(hy2jax.Hy2jaxWarning, match="which is used, but the corrections were fitted for 'summed slices'"):
        own = hy2jax.process(
            whole.assign_attrs(sigma0_from="footprint"), None, MISPOINTED | {"sigma0_from": "summed_slices"}
        )
    np.testing.assert_array_equal(own.sigma0, product.sigma0)
    with pytest.raises(hy2jax.InputError, match="'sigma0_from' is 'footprnt'; did you mean 'footprint'"):
        hy2jax.process(whole.assign_attrs(sigma0_from="footprnt"))


@pytest.mark.slow
def test_the_land_under_a_band_is_that_of_plain_quadrature(steady, x64):
    granule = hy2jax.prepare(steady)
    index = np.arange(0, 700, 7)
    pulses, edge = granule.pulses(index), float(hy2jax.process(steady).latitude[index[1]])
    latitude, longitude = np.arange(-89.975, 90, 0.05), np.arange(-179.975, 180, 0.05)
    stripes = ((latitude - round(edge)) % 0.8 < 0.4)[:, None] & np.ones(len(longitude), bool)
    mask = xr.Dataset({"land": (("lat", "lon"), stripes.astype("f4"))}, {"lat": latitude, "lon": longitude})
    land = jax.tree.map(jnp.asarray, hy2jax.land_map_for(granule, mask))

    def on_land(ground):
        return (jnp.degrees(latitude_longitude(ground.normal)[0]) - round(edge)) % 0.8 < 0.4

    def both(pulse):
        instrument, cell = (
            granule.instrument,
            model.locate(granule.instrument, granule.corrections, granule.track, pulse),
        )
        whole = model.ground_ellipse(instrument, cell, pulse)
        excess = band_excess(
            land, instrument, cell, pulse, whole, band_ends(instrument, cell, pulse, (3.0, 6.0), 0.0), 0.0, 0.0
        )
        total, wet = (
            model.integrate(instrument, cell, pulse, nodes=model.Nodes(121, 61), sigma0=scene)
            for scene in (None, on_land)
        )
        return excess, wet[1][3:6].sum() / total[1][3:6].sum() - wet[0] / total[0]

    found, exact = jax.jit(lambda pulses: jax.lax.map(both, pulses))(pulses)
    assert np.std(exact) > 0.04
    assert np.std(found - exact) < 0.2 * np.std(exact)
    assert found @ exact / (exact @ exact) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("slices", "reading"), [(3, "summed slices"), (8, "footprint")])
def test_the_fit_finds_the_reading_and_the_other_commands_follow(
    coastal_pass, slices, reading, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    as_held(coastal_pass, slices).to_netcdf("held.nc")
    status, out, _ = run(capsys, "fit-pointing", "held.nc", "-o", "fit.toml")
    saved = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert (status, saved["sigma0_from"], saved["quality"]["consistent"]) == (0, reading, True)
    assert f"that of the {reading}" in out
    assert saved.get("footprint_is_cut", False) == (slices == 8)
    after, truth = hy2jax.process("held.nc", corrections="fit.toml"), hy2jax.process(coastal_pass, corrections=HIDDEN)
    assert hy2jax.location_difference(after, truth) < 2 * saved["fit"]["location_error_m"] < 1200
    assert hy2jax.coast_check(after).systematic_m < 2500
    open_sea = (truth.land_fraction == 0) & (truth.sigma0 > 0.01)
    assert float((after.sigma0 / truth.sigma0).where(open_sea).std()) < 0.08


@pytest.mark.slow
def test_the_steps_alone_measure_the_range():
    sea = hy2jax.simulate("HY-2A", HIDDEN, duration_s=500, over=(-40, -130))
    known = tuple((key, (0.0,)) for key in ("reference_range_m", "chirp_rate_hz_per_s", "beamwidth_elevation_deg"))
    instrument = replace(hy2jax.load_instrument("HY-2A"), priors=known)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="no slices|steps-only|barely|cannot"):
        fit = hy2jax.fit_pointing(as_held(sea, sigma0_from="summed slices"), instrument, method="echo")
    assert set(fit.pulses) == {"steps"}
    # A short pass has steps at few azimuths, so it measures only some combinations of the angles.
    variances, axes = np.linalg.eigh(fit.covariance)
    assert variances[1] < 0.05**2
    assert (np.abs(errors_of(fit, HIDDEN) @ axes) < 3 * np.sqrt(variances)).all()
    assert np.abs(fit.values @ axes / np.sqrt(variances)).max() > 6


@pytest.mark.slow
def test_an_unclear_reading_is_said_and_widens_the_errors(coastal_pass, monkeypatch):
    monkeypatch.setattr(readings, "_CLEAR", np.inf)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="cannot tell whether sigma0 is of the summed slices"):
        fit = hy2jax.fit_pointing(as_held(coastal_pass))
    assert fit.corrections.reading == 0
    assert fit.location_error_m > 1500
