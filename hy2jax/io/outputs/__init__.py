"""The products' files: Level 1B, wind cells, BUFR and images."""
