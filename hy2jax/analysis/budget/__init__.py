"""The error budget: a Monte Carlo of how wrong the product is when the instrument is not as assumed."""
