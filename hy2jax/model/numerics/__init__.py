"""The model's tuning for the CPU: fusion barriers, and polynomials for the elementary functions."""
