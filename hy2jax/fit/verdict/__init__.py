"""What a solution is worth: its covariance, and the tests of whether the model explains the data."""
