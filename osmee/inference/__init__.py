"""From a solution to covariances, tests and predictions."""
