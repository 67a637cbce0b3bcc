"""The noise under each echo, which follows the scene: the estimator, and its use on a whole granule."""
