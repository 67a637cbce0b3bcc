"""Fits of pointing and gain: the pulses they keep, their residuals, one solver, and the covariance."""
