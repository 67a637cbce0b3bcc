"""Gain with no [radar], on C-band fans that pymap3d has placed; and HY-2's own wind cells, through BUFR and back."""

import json
import re
import tomllib

import fans
import numpy as np
import pytest
import xarray as xr
from support import EPOCH, run

import hy2jax

BIAS_DB = np.array([0.3, -0.2, 0.1, 0.0, 0.25, -0.15])  # of each beam's sigma0
BY_VIEW = BIAS_DB[3 * (fans.ACROSS_KM > 0)[:, None] + np.arange(3)]
FOREST = {"sigma0_db": [-7.0], "incidence_deg": [45], "slope_db_per_deg": -0.08, "polarization": ["VV"]}


def granule_of(folder, cells, sigma0_db, seed=0, **how):
    noise = 10 * np.log10(1 + 0.04 * np.random.default_rng(seed).standard_normal(cells["own"].shape))
    return hy2jax.import_granule(fans.write(folder / f"{seed}.bufr", cells, sigma0_db + noise, **how), "ascat")


def bins_in(fit):
    """The incidences and the decibels that the fit's note gives."""
    (note,) = [note for note in fit.notes if "against incidence" in note]
    return np.array(re.findall(r"([+-]\d\.\d\d)(?: \+- \S+)? at (\d+)", note), float).T[::-1]


@pytest.fixture(scope="module")
def amazon():
    cells = fans.cells(60, latitude_deg=-11, longitude_deg=-65)
    return cells, -7 - 0.08 * (cells["incidence"] - 45)


def test_the_built_in_forests_are_refused_at_another_band_or_an_unknown_one(tmp_path, amazon):
    granule = granule_of(tmp_path, *amazon)
    with pytest.raises(hy2jax.InputError, match="'Amazon', whose level is that at 13.4 GHz.*works at 5.3 GHz"):
        hy2jax.fit_gain(granule)
    unknown = granule.assign_attrs(hy2jax_instrument=re.sub("frequency_hz.*", "", granule.hy2jax_instrument))
    with pytest.raises(hy2jax.InputError, match="states no 'frequency_hz'"):
        hy2jax.fit_gain(unknown, targets="amazon")
    other = hy2jax.process(granule).assign_attrs(platform="Other")
    other.attrs["hy2jax_instrument"] = other.hy2jax_instrument.replace("5255000000", "13400000000")
    with pytest.raises(hy2jax.InputError, match="only satellites of one band"):
        hy2jax.fit_gain(granule, against=other)


@pytest.mark.slow
def test_a_forest_of_its_own_band_and_a_double_difference(tmp_path, amazon):
    cells, true_db = amazon
    ring = [[-76, -12], [-54, -12], [-54, 4], [-76, 4], [-76, -12]]
    feature = {"properties": FOREST | {"uncertainty_db": 0.1}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
    (tmp_path / "c.geojson").write_text(json.dumps(feature))
    granule = granule_of(tmp_path, cells, true_db + BY_VIEW)
    fit = hy2jax.fit_gain(granule, targets=tmp_path / "c.geojson")
    assert 2 * fit.values == pytest.approx(BIAS_DB, abs=0.03) and abs(bins_in(fit)[1]).max() < 0.03
    assert any("is carried up to" in note for note in fit.notes)
    corrected = hy2jax.process(granule, corrections=fit.corrections).sigma0.values
    assert np.mean(10 * np.log10(corrected) - true_db.ravel()) == pytest.approx(0, abs=0.03)
    for key in ("waveguide_loss_db", "rotary_cos_db"):
        with pytest.raises(hy2jax.InputError, match=f"'{key}' is no parameter that can be chosen here"):
            hy2jax.fit_gain(granule, targets=tmp_path / "c.geojson", free=key)
    later = cells | {"seconds": cells["seconds"] + 86_400}
    other = hy2jax.process(granule_of(tmp_path, later, true_db, 1, satellite=3))
    with pytest.warns(hy2jax.Hy2jaxWarning, match="too few collocations"):
        fit = hy2jax.fit_gain(granule, against=other, targets="amazon")
    assert (abs(2 * fit.values - BIAS_DB) < 2 * fit.deviations).all() and fit.quality.consistent
    assert 2 * fit.values[:3] == pytest.approx(BIAS_DB[:3], abs=0.03)  # the right swath only grazes that outline
    assert any("another band's" in note for note in fit.notes)


@pytest.mark.slow
def test_the_ocean_counts_every_incidence_alike_and_shows_a_tilt(tmp_path):
    """The sea falls by 15 dB across the swath, so a plain mean would be that of its inner edge."""
    cells, axis = fans.cells(220, latitude_deg=-40, longitude_deg=-120), np.arange(-180, 180, 0.25)

    def wind(latitude, longitude):
        return 8 + 3 * np.sin(np.radians(latitude * 23)), np.radians(latitude * 19 + longitude * 31)

    def sea(incidence, direction, speed):
        return (
            10 ** (-0.05 * (incidence - 10))
            * (speed / 8) ** 1.5
            * (1 + 0.1 * np.cos(direction) + 0.4 * np.cos(2 * direction))
        )

    speed, toward = wind(*np.meshgrid(axis[360:1081], axis, indexing="ij"))
    parts = {"u10n": speed * np.sin(toward), "v10n": speed * np.cos(toward)}
    grid = {"time": EPOCH + np.array([-1, 1], "m8[h]"), "latitude": axis[360:1081], "longitude": axis}
    winds = xr.Dataset({name: (tuple(grid), [values] * 2) for name, values in parts.items()}, grid)
    table = sea(*np.ix_(np.arange(16.0, 67), np.radians(np.arange(73) * 2.5), np.arange(1, 251) * 0.2))
    speed, toward = wind(cells["latitude"], cells["longitude"])
    true_db = 10 * np.log10(sea(cells["incidence"], toward + np.pi - np.radians(cells["azimuth"]), speed))
    tilt = 0.03 * (cells["incidence"] - cells["incidence"].mean(axis=(0, 1)))
    known = {"winds": winds, "gmf": {"VV": table}, "wind_error": 0}
    fit = hy2jax.fit_gain(granule_of(tmp_path, cells, true_db + BY_VIEW), **known)
    assert 2 * fit.values == pytest.approx(BIAS_DB, abs=0.03) and any("do not say their band" in n for n in fit.notes)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="The fit is not consistent"):
        fit = hy2jax.fit_gain(granule_of(tmp_path, cells, true_db + BY_VIEW + tilt), **known)
    assert 2 * fit.values == pytest.approx(BIAS_DB, abs=0.08)
    assert np.polyfit(*bins_in(fit), 1)[0] == pytest.approx(0.025, abs=0.01)


@pytest.mark.slow
def test_two_satellites_go_through_bufr_and_back_to_their_hidden_gain(tmp_path, capsys, monkeypatch):
    from pybufrkit.decoder import Decoder, generate_bufr_message

    monkeypatch.chdir(tmp_path)
    scene, hidden = hy2jax.Scene(3, weather_hours=18), [0.25, -0.15]
    how = {"duration_s": 520, "scene": scene}
    hy2jax.simulate("HY-2C", {"gain_db": hidden}, start="2025-10-03T18:11", yaw_amplitude_deg=70, **how).to_netcdf(
        "c.nc"
    )
    hy2jax.simulate("HY-2B", start="2025-10-03T17:54:20", seed=1, **how).to_netcdf("b.nc")
    for name in "bc":
        for command in (
            f"process {name}.nc -o {name}1.nc",
            f"cells {name}1.nc --max-land 1 -o {name}.bufr",
            f"import {name}.bufr --mapping hy2-bufr -o {name}2.nc",
        ):
            assert run(capsys, *command.split())[0] == 0
    for command in ("process b2.nc -o b3.nc", "fit-gain c2.nc --against b3.nc -o fit.toml"):
        status, out, error = run(capsys, *command.split())
        assert status == 0, error
    fit = tomllib.loads((tmp_path / "fit.toml").read_text())
    print(out, error)
    assert 2 * np.array(fit["gain_db"]) == pytest.approx(2 * np.array(hidden), abs=0.08)

    for name, platform in (("b", "HY-2B"), ("c", "HY-2C")):
        messages = generate_bufr_message(Decoder(), (tmp_path / f"{name}.bufr").read_bytes())
        data = [message.template_data.value for message in messages]
        ids = np.array([item.id for item in data[0].decoded_descriptors_all_subsets[0]])
        table = np.concatenate([np.array(own.decoded_values_all_subsets, float) for own in data])
        decibels, quality, latitude, longitude, incidence, azimuth = (
            table[:, ids == descriptor][:, -4:].ravel() for descriptor in (21123, 21115, 5002, 6002, 2111, 2112)
        )
        seen, ours = quality != 2**16, xr.load_dataset(f"{name}2.nc")
        theirs = {"latitude": latitude, "longitude": longitude, "incidence_angle": incidence, "azimuth_angle": azimuth}
        for variable, values in theirs.items():
            np.testing.assert_allclose(ours[f"reference_{variable}"], values[seen], atol=1e-9)
        np.testing.assert_allclose(ours.sigma0, (10 ** (decibels / 10) * np.where(quality == 2**14, -1, 1))[seen])
        assert ours.platform == platform and (ours.beam == np.tile([0, 1], len(seen) // 2)[seen]).all()


def test_hy2_bufr_keeps_the_sign_of_sigma0(tmp_path):
    product = hy2jax.process(hy2jax.simulate("HY-2B", duration_s=60, scene=-45.0, start=EPOCH))
    hy2jax.cells(product, tmp_path / "a.bufr", max_land=1)
    cells, granule = hy2jax.cells(product, max_land=1), hy2jax.import_granule(tmp_path / "a.bufr", "hy2-bufr")
    expected = cells.sigma0.values[cells.pulse_count.values > 0]
    assert (expected < 0).mean() > 0.1
    np.testing.assert_allclose(hy2jax.process(granule).sigma0, expected, rtol=0.0012, atol=1e-7)
