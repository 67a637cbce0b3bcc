import numpy as np
import pytest
from support import HIDDEN, shared

import hy2jax


@pytest.fixture(scope="module")
def truth(coastal_pass):
    return hy2jax.process(coastal_pass, corrections=HIDDEN)


@pytest.mark.parametrize(
    "error",
    [
        {"azimuth_deg": [0.5, -0.5]},
        {"azimuth_deg": [2.0, 2.0]},
        {"look_deg": [-0.7, 0.7]},
        {"pitch_deg": 0.55},
        {"roll_deg": -0.7, "pitch_deg": 0.5, "look_deg": [-0.35, -0.25], "azimuth_deg": [1.2, -0.7]},
    ],
)
def test_errors_up_to_a_footprint_are_read_to_15_percent(coastal_pass, truth, error):
    given = {key: np.add(value, error.get(key, 0)).tolist() for key, value in HIDDEN.items()}
    product = hy2jax.process(coastal_pass, corrections=given)
    true = hy2jax.location_difference(product, truth)
    assert 5e3 < true < 30e3
    assert hy2jax.coast_check(product).systematic_m == pytest.approx(true, rel=0.15)


def test_a_true_product_reads_as_scatter(truth):
    check = hy2jax.coast_check(truth)
    assert check.systematic_m < 2.5 * check.systematic_error_m < 2500


def test_a_plain_shift_is_read_and_loses_no_crossings(truth):
    """No pointing error moves every cell to the north-east, and the scan has no part in making this one."""
    east = 0.15 / np.cos(np.radians(truth.latitude))
    moved = truth.assign_coords(latitude=truth.latitude + 0.15, longitude=truth.longitude + east)
    check = hy2jax.coast_check(moved)
    assert check.systematic_m == pytest.approx(np.hypot(0.15, 0.15) * 111e3, rel=0.15)
    assert check.crossings > 0.9 * hy2jax.coast_check(truth).crossings


def test_without_azimuths_there_is_only_a_median(truth):
    check = hy2jax.coast_check(truth.drop_vars("azimuth_angle"))
    assert check.median_m == pytest.approx(hy2jax.coast_check(truth).median_m, rel=0.15)
    assert np.isnan(check.systematic_m)


def test_the_open_sea_is_refused(truth):
    with pytest.raises(hy2jax.InputError, match="0 clean coast crossing"):
        hy2jax.coast_check(truth.assign_coords(longitude=truth.longitude * 0.5 + 170))


@pytest.mark.slow
def test_real_ssmi_without_its_offsets_reads_as_far_as_it_lies_from_its_producer():
    product = hy2jax.process(shared("reference/ssmi_l1a.nc"), shared("reference/ssmi.toml"))
    true = hy2jax.location_difference(product, shared("reference/ssmi_truth.nc"))
    assert hy2jax.coast_check(product).systematic_m == pytest.approx(true, rel=0.15)
