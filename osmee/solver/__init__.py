"""Coefficients and lambdas, from arrays alone."""
