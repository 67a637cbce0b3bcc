"""Files that describe an instrument or a fit: instrument, pattern, corrections, uncertainty and targets."""
