"""The simulated Earth's weather, and what the simulator hides in sigma0."""

import numpy as np
import pytest
from support import quiet_pass

import hy2jax


def test_weather_changes_at_a_lifelike_rate_and_keeps_its_strength():
    winds = hy2jax.Scene(1, weather_hours=18).winds("2025-10-03T00:30", "2025-10-03T09:10").v10
    assert winds.valid_time.dt.hour.values.tolist() == list(range(11))
    assert winds.std(["latitude", "longitude"]).values == pytest.approx(5, abs=0.4)
    assert float(winds.diff("valid_time").std()) == pytest.approx(0.65, abs=0.1)
    still = hy2jax.Scene(1).winds("2025-10-03", "2025-10-04").v10
    assert np.array_equal(still[0], still[1])
    with pytest.raises(hy2jax.InputError, match="weather_hours"):
        hy2jax.Scene(weather_hours=0)


@pytest.mark.slow
def test_a_hidden_offset_is_undone_in_pulses_and_in_slices():
    truth = {"sigma0_offset": [0.003, -0.002]}
    granule = quiet_pass(corrections=truth)
    raw, right = hy2jax.process(granule), hy2jax.process(granule, corrections=truth, slices=True)
    assert raw.sigma0.groupby(raw.beam).mean().values == pytest.approx(10**-1.5 - np.array([0.003, -0.002]), abs=1e-4)
    for sigma0 in (right.sigma0, right.slice_sigma0.where(right.slice_echo_share > 0.1)):
        assert sigma0.groupby(right.beam).mean(...).values == pytest.approx(10**-1.5, abs=1e-4)
    np.testing.assert_allclose(right.sigma0 / right.snr, raw.sigma0 / raw.snr, rtol=1e-5)  # which gives cells their Kp
