"""From a Level 1A granule to the model's inputs: screening, smoothing, and the arrangement of pulses in rows."""
