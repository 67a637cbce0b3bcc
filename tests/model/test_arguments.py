"""Ways of calling the model's functions that must not give another number in silence."""

import jax
import numpy as np
import pytest
from support import DATA

import hy2jax
from hy2jax import model
from hy2jax.model import radiometry, slices

GRANULE = DATA / "version2" / "level1a.nc"


def test_a_granule_prepared_for_paper_serves_the_full_model_too():
    paper, full = (hy2jax.prepare(GRANULE, model=name).pulses() for name in ("paper", "full"))
    np.testing.assert_allclose(np.degrees(paper.spin_rate), -95, rtol=1e-5)
    np.testing.assert_array_equal(paper.spin_rate, full.spin_rate)


@pytest.mark.parametrize("name", ["locate", "backscatter", "integrate", "window_of", "slice_patches"])
def test_a_misspelt_model_is_refused(name, x64):
    granule = hy2jax.prepare(GRANULE)
    own = granule.instrument, granule.corrections, granule.track

    def call(pulse, powers):
        cell = model.locate(*own, pulse)
        return {
            "locate": lambda: model.locate(*own, pulse, "Full"),
            "backscatter": lambda: model.backscatter(*own, granule.receiver, pulse, powers, "Full", cell),
            "integrate": lambda: model.integrate(own[0], cell, pulse, "Full"),
            "window_of": lambda: radiometry.window_of(own[0], cell, pulse, "Full"),
            "slice_patches": lambda: slices.slice_patches(own[0], cell, pulse, "Full"),
        }[name]()

    with pytest.raises(hy2jax.InputError, match="there is no 'Full'; did you mean 'full'"):
        jax.eval_shape(jax.vmap(call), granule.pulses(), granule.powers())


def test_a_model_traced_in_32_bit_mode_leaves_its_instrument_whole_for_process(uniform):
    instrument = jax.tree.map(np.copy, hy2jax.load_instrument("HY-2A"))
    granule = hy2jax.prepare(uniform, instrument)
    rough = jax.jit(lambda pulse: model.locate(instrument, granule.corrections, granule.track, pulse).slant_range)
    assert rough.eval_shape(granule.pulses(np.array(0))).dtype == np.float32
    assert hy2jax.location_difference(hy2jax.process(uniform, instrument), DATA / "uniform_truth.nc") < 0.01


def test_powers_take_their_named_fields_as_keywords_and_keep_them_when_sliced():
    powers = model.Powers(np.ones((3, 8)), agc_gain_db=np.zeros(3), noise_factor=np.array([1.0, 2, 3]))
    last = jax.tree.map(lambda values: values[-1], powers)
    assert (last.slice_power.shape, last.noise_factor, last.noise_variance) == ((8,), 3, None)
    with pytest.raises(TypeError, match="noise"):
        model.Powers(1.0, 2.0, noise=1.0)
