"""Simulated telemetry: an orbit, a scene, and a receiver, through the quadrature form of the forward model."""
