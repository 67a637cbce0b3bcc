"""Orbit and attitude files: SP3, OEM, TLE and tables."""
