"""Undeclared fills, spikes, packing, order and a cut-off end: each pulse is right or flagged, or the file refused."""

import os
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import bad, distance, measured, scanner

import hy2jax
from hy2jax import Flag
from hy2jax.granule.navigation.series import attitude_pieces, outside
from hy2jax.io.level1a import Attitude

FILLS = [-9999, 65535, -99, 255, -999, 32767, 1e20]
ANGLES = ["platform_roll", "platform_pitch", "platform_yaw"]
SPIKES = {"antenna_azimuth": (0.3, 170), "doppler_command": (4e4, 1e6), "position": (50, 1e6)} | dict.fromkeys(
    ANGLES, (0.1, 90)
)
SCALES = {"agc_gain": 0.01, "doppler_command": 100.0, "antenna_azimuth": 1e-5} | dict.fromkeys(ANGLES, 1e-5)


def as_sigma0(granule, product):
    return granule.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", product.sigma0.values.copy()))


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("name", ["sigma0", "slice_power", "agc_gain", "doppler_command", "antenna_azimuth"])
def test_an_undeclared_fill_flags_just_its_pulses(steady, steady_product, name, fill):
    granule = as_sigma0(steady, steady_product) if name == "sigma0" else steady
    spoilt = [*range(1000, 1003), *range(2020, 2060)]
    granule[name][spoilt] = fill
    assert bad(hy2jax.process(granule), steady_product) == spoilt


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("sigma0", lambda values: values * 0 - 9999),
        ("sigma0", lambda values: values * 1e9),
        ("agc_gain", lambda values: values * 0 - 99),
        ("agc_gain", lambda values: values * 100),
        ("slice_power", lambda values: values * 0 + 65535),
        ("doppler_command", lambda values: values * 1000),
    ],
)
def test_a_variable_that_is_impossible_throughout_is_refused(steady, steady_product, name, spoil):
    granule = as_sigma0(steady, steady_product) if name == "sigma0" else steady
    with pytest.raises(hy2jax.InputError, match=f"'{name}' is impossible throughout"):
        hy2jax.prepare(granule.assign({name: spoil(granule[name])}))


def test_a_brightness_of_255_kelvin_is_real_but_not_among_cold_ones(tmp_path):
    granule = measured(np.arange(50.0), 0)
    for warmest, flagged in ((280, []), (130, [7])):
        granule["signal"][:] = np.linspace(100, warmest, 50)
        granule["signal"][7] = 255
        assert np.flatnonzero(~hy2jax.prepare(granule, scanner(tmp_path)).usable).tolist() == flagged


@pytest.mark.parametrize("fill", [0, -1, -888, 655.35, -327.67])
def test_fills_among_brightness_temperatures(tmp_path, fill):
    granule = measured(np.arange(50.0), 0)
    granule["signal"][:] = np.where(np.arange(50) == 7, fill, np.linspace(100, 280, 50))
    assert np.flatnonzero(~hy2jax.prepare(granule, scanner(tmp_path)).usable).tolist() == [7]


def test_a_scan_that_stops_is_no_fault_but_an_encoder_that_sticks_is(steady):
    azimuth, echoes = steady.antenna_azimuth.values.copy(), steady.pulse_type.values == 0
    steady["antenna_azimuth"][5000:5300] = azimuth[4999]
    assert np.flatnonzero(hy2jax.prepare(steady).flags & Flag.BAD_AZIMUTH).tolist() == list(range(5000, 5300))
    steady["antenna_azimuth"][5300:] = azimuth[5000:-300]
    assert np.array_equal(hy2jax.prepare(steady).usable, echoes)


@pytest.mark.parametrize("order", [np.r_[9000:18100, 0:9000], np.r_[0:960, 1056:5000, 960:1056, 5000:18100]])
def test_parts_joined_in_the_wrong_order_are_all_processed(steady, steady_product, order):
    product, expected = hy2jax.process(steady.isel(pulse=order)), steady_product.isel(pulse=order)
    assert bad(product, expected) == []
    assert distance(product, expected).max() < 0.01


def test_a_platform_that_yaw_steers_needs_its_attitude(steady):
    with pytest.warns(hy2jax.Hy2jaxWarning, match="no attitude, but HY-2C yaw-steers"):
        hy2jax.prepare(steady.drop_dims("attitude").assign_attrs(platform="HY-2C"))


SECONDS = np.arange(900.0)
MANOEUVRES = {
    "steering": 70 * np.sin(SECONDS / 500),
    "step": 3.0 * (SECONDS > 400),
    "out and back": 3.0 * ((SECONDS > 400) & (SECONDS < 410)),
    "quick ramp": np.interp(SECONDS, [400, 403], [0, 6]),
    "triangle": np.interp(SECONDS, [400, 404, 408], [0, 2, 0]),
    "nod": 2 * np.exp(-(((SECONDS - 400) / 3) ** 2)),
    "flip": (np.interp(SECONDS, [300, 390], [90, 270]) + 180) % 360 - 180,
    "noise": np.random.default_rng(0).normal(0, 0.05, 900),
}


def flown(angles):
    """The yaw at each second in degrees, or NaN; and how many samples were used."""
    pieces, used = attitude_pieces(Attitude("file", (SECONDS * 1e9).astype("i8"), angles), 0)
    yaw = np.full(900, np.nan)
    for piece in pieces:
        covered = (piece.start <= SECONDS) & (piece.stop >= SECONDS)
        yaw[covered] = np.degrees(piece.at(SECONDS[covered])[:, 2])
    return yaw, len(used), outside(pieces, SECONDS, 0)


@pytest.mark.parametrize("name", MANOEUVRES)
def test_manoeuvres_are_kept_and_one_spike_costs_at_most_its_own_second(name):
    angles = np.column_stack([0 * SECONDS, 0 * SECONDS, MANOEUVRES[name]])
    assert flown(angles)[1:] == (900, None)
    for place in (0, 1, 150, 350, 899):
        for spike in (1, -3, -999 - angles[place, 2]):
            spoilt = angles.copy()
            spoilt[place, 2] += spike
            yaw = flown(spoilt)[0]
            assert np.isnan(yaw).sum() <= 1
            assert np.nanmax(np.abs((yaw - angles[:, 2] + 180) % 360 - 180)) < (0.3 if name == "noise" else 0.01)


def test_millidegrees_are_no_attitude(steady):
    with pytest.raises(hy2jax.InputError, match="is a scale_factor or a unit missing"):
        hy2jax.prepare(steady.assign({name: steady[name] * 1e5 for name in ANGLES}))


def some(rng, granule, name):
    """A few single places and short runs along a variable."""
    count = len(granule[name])
    return np.unique(
        np.concatenate(
            [np.arange(at, at + rng.integers(1, 4)) for at in rng.choice([0, count - 1, *rng.integers(0, count, 8)], 2)]
        ).clip(0, count - 1)
    )


def put_fills(rng, granule):
    name = rng.choice([name for name in granule if granule[name].dtype.kind == "f"])
    granule[name][some(rng, granule, name)] = rng.choice(FILLS)


def put_spikes(rng, granule):
    name = rng.choice([*SPIKES, "time", "sigma0" if "sigma0" in granule else "slice_power"])
    where = some(rng, granule, name)
    if name in SPIKES:
        granule[name][where] += rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log(SPIKES[name])))
    elif name == "time":
        granule[name][where] += np.timedelta64(int(rng.choice([-1, 1]) * 10 ** rng.uniform(1, 6)), "ms")
    else:
        granule[name][where] *= 1e9


def pack(rng, granule):
    for name in set(SCALES) & set(granule):
        counts = np.rint(granule[name].values.astype(float) / SCALES[name])
        counts = np.where(np.abs(counts) < 2**31, counts, 2**31 - 1).astype("i4")
        spelling = ["scale_factor", "Slope"][rng.integers(2)]
        granule[name] = (granule[name].dims, counts, {**granule[name].attrs, spelling: SCALES[name]})


@settings(max_examples=int(os.environ.get("HY2JAX_EXAMPLES", 60)), suppress_health_check=list(HealthCheck))
@given(st.sets(st.sampled_from(["fills", "spikes", "packing", "order", "cut"]), min_size=1), st.integers(0, 10**6))
def test_no_damage_gives_a_silent_wrong_number(tmp_path, steady, steady_product, kinds, seed):
    rng, count = np.random.default_rng(seed), steady.sizes["pulse"]
    granule = (as_sigma0(steady, steady_product) if seed % 2 else steady).copy(deep=True)
    for kind, spoil in (("spikes", put_spikes), ("fills", put_fills)):
        for _ in range(2 * (kind in kinds)):
            spoil(rng, granule)
    if "packing" in kinds:
        pack(rng, granule)
    order = np.arange(count)
    if "order" in kinds:
        parts = np.split(order, np.sort(rng.integers(0, count, 3)))
        order = [rng.permutation(count), order[::-1], np.concatenate([parts[at] for at in rng.permutation(4)])][
            seed % 3
        ]
    times = {name: {"dtype": "f8", "units": "seconds since 2024-03-01"} for name in granule if name.endswith("time")}
    path, form = tmp_path / "damaged.nc", rng.choice(["NETCDF3_64BIT", "NETCDF4"])
    granule.isel(pulse=order).to_netcdf(path, format=str(form), engine="netcdf4", encoding=times)
    if "cut" in kinds and seed % 5 < 2:
        os.truncate(path, int(path.stat().st_size * rng.uniform(0.5, 0.999)))
        with pytest.raises(hy2jax.InputError, match="truncated"):
            hy2jax.process(path)
        return
    with warnings.catch_warnings(action="ignore", category=hy2jax.Hy2jaxWarning):
        product = hy2jax.process(path)
    expected, used = steady_product.isel(pulse=order), product.quality_flag.values == 0
    assert used.mean() > 0.9
    assert distance(product, expected)[used].max() < 5
    np.testing.assert_allclose(product.sigma0[used], expected.sigma0[used], rtol=0.01)
