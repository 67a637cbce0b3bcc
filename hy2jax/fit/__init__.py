"""Fits of pointing and gain: gather pulses, build residuals, solve, judge, report. docs/mathematics.md derives it."""
