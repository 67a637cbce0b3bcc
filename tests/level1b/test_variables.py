"""`--variables`: the chosen variables alone, equal to the full product's, and none of the work behind the others."""

import numpy as np
import pytest
import xarray as xr
from support import DATA, located, run

import hy2jax
from hy2jax.errors import Hy2jaxWarning
from hy2jax.flags import Flag
from hy2jax.level1b import landmap

ALWAYS = {"time", "beam", "quality_flag"}
PLACES = ["latitude", "longitude"]


def assert_part_of(part, whole, names):
    assert set(part.variables) == ALWAYS | set(names)
    for name in {*names, "time", "beam"}:
        assert part[name].dtype == whole[name].dtype
        xr.testing.assert_allclose(part[name].variable, whole[name].variable, rtol=1e-6, atol=0)


def test_places_alone_read_no_power_and_no_land_mask(monkeypatch, steady, steady_product):
    steady["slice_power"][:] = -40.0
    steady["agc_gain"].attrs["units"] = "furlong"
    with pytest.raises(hy2jax.InputError):
        hy2jax.process(steady)
    monkeypatch.setattr(landmap, "land_map", None)
    places = hy2jax.process(steady, variables=PLACES)
    assert_part_of(places, steady_product, PLACES)
    np.testing.assert_array_equal(places.quality_flag, steady_product.quality_flag)
    assert places.attrs["geospatial_bounds"] == steady_product.attrs["geospatial_bounds"]


def test_flags_judge_the_measurement_only_if_it_is_asked_for(steady):
    steady["slice_power"][500] = np.nan
    steady["antenna_azimuth"][700] = np.nan
    whole, places = hy2jax.process(steady), hy2jax.process(steady, variables="latitude, longitude")
    assert whole.quality_flag.values[[500, 700]].tolist() == [Flag.BAD_SIGNAL | 1, Flag.BAD_AZIMUTH | 1]
    assert places.quality_flag.values[[500, 700]].tolist() == [0, Flag.BAD_AZIMUTH | 1]
    assert "not examined" in places.quality_flag.attrs["comment"]
    flags = hy2jax.process(steady, variables=["quality_flag"])
    assert flags.quality_flag.variable.identical(whole.quality_flag.variable)
    assert flags.attrs["time_coverage_end"] == whole.attrs["time_coverage_end"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "names", "options"),
    [
        ("telemetry", ["sigma0", "kp", "land_fraction", "mode"], {}),
        ("telemetry", ["slice_sigma0", "centroid_land_fraction"], {"slices": True}),
        ("measured", ["sigma0", "snr", "incidence_angle"], {}),
        ("located", PLACES, {}),
    ],
)
def test_chosen_variables_equal_the_full_products(kind, names, options):
    granule = hy2jax.open_level1a(DATA / "coast_l1a.nc")
    if kind != "telemetry":
        product = hy2jax.process(granule)
        measured = granule.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", product.sigma0.values))
        granule = measured if kind == "measured" else located(granule, product)
    whole = hy2jax.process(granule, corrections={"roll_deg": 0.1}, **options)
    part = hy2jax.process(granule, corrections={"roll_deg": 0.1}, variables=names)
    assert_part_of(part, whole, names)
    np.testing.assert_array_equal(part.quality_flag, whole.quality_flag)


def test_the_command_writes_them_and_other_commands_name_what_they_lack(capsys, tmp_path, steady, steady_product):
    source, output = tmp_path / "in.nc", tmp_path / "out.nc"
    steady.to_netcdf(source)
    for names, said in (("latitude,longitude", "1 written"), ("longitude,latitude", "1 skipped")):
        assert said in run(capsys, "process", source, "-o", output, "--variables", names)[1]
    assert_part_of(xr.load_dataset(output).assign_coords(time=steady_product.time.variable), steady_product, PLACES)
    assert "kind: Level 1B" in run(capsys, "info", output)[1]
    for command in (["cells", "-o", tmp_path / "c.nc"], ["plot", "-o", tmp_path / "p.png"], ["coast-check"]):
        status, _, error = run(capsys, *command, output)
        assert status == 1
        assert "out.nc" in error and "'sigma0'" in error and "--variables" in error
    assert "1 written" in run(capsys, "process", source, "-o", output, "--variables", "quality_flag")[1]
    assert hy2jax.info(output)["flags"] == hy2jax.info(steady_product)["flags"]
    assert "'latitude'" in run(capsys, "cells", output, "-o", tmp_path / "c.nc")[2]


def test_cells_warn_of_a_variable_that_they_would_have_used(steady_product):
    part = steady_product.drop_vars("kp_c").assign_attrs(hy2jax_omitted_variables="kp_c height")
    with pytest.warns(Hy2jaxWarning, match="was made without 'kp_c', so"):
        hy2jax.cells(part)


@pytest.mark.parametrize(
    ("variables", "measured", "cause"),
    [
        (["lattitude"], False, "has no 'lattitude'; did you mean 'latitude'"),
        ([], False, "names no variable"),
        (["position_uncertainty"], False, "needs --uncertainty"),
        (["signal"], False, "has no 'signal'"),
        (["kp_a"], True, "no 'slice_power', so it has no 'kp_a'"),
        (["slice_kp"], True, "no 'slice_power', so it has no 'slice_kp'"),
    ],
)
def test_a_variable_that_cannot_be_given_is_named(steady, variables, measured, cause):
    granule = steady.drop_vars("slice_power").rename(agc_gain="signal") if measured else steady
    with pytest.raises(hy2jax.InputError, match=cause):
        hy2jax.process(granule, variables=variables)
