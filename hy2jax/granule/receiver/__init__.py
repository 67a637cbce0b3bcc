"""The receiver: its powers screened, and its noise and calibration record."""
