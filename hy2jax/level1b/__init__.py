"""One granule to Level 1B, and many."""
