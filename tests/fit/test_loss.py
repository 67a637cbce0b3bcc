"""The losses in a user's hands."""

import jax
import numpy as np
import pytest
from support import HIDDEN, blocks

import hy2jax


@pytest.mark.slow
def test_the_manuals_optax_loop_lands_on_the_fit(coastal_pass, tmp_path, monkeypatch, x64):
    monkeypatch.chdir(tmp_path)
    coastal_pass.to_netcdf("granule.nc")
    names = {}
    exec(blocks("docs/losses.md", "python")[0], names)
    fit = hy2jax.fit_pointing("granule.nc")
    found = np.hstack([names["angles"][key] for key in HIDDEN])
    assert (np.abs(found - fit.values) < fit.deviations).all()

    def by_pitch(pitch):
        return names["loss"](hy2jax.Corrections(**names["angles"] | {"pitch_deg": pitch}))

    def at(pitch, compiled=jax.jit(by_pitch)):  # noqa: B008
        return float(compiled(pitch))

    curvature, step = float(jax.jit(jax.hessian(by_pitch))(found[1])), 0.01
    # The mask is bilinear, so a derivative misses the curvature at its kinks, which a difference sees: 11 % here.
    assert curvature == pytest.approx((at(found[1] + step) - 2 * at(found[1]) + at(found[1] - step)) / step**2, rel=0.2)
    assert at(np.float64(80)) > at(found[1])  # every pulse then misses the Earth
