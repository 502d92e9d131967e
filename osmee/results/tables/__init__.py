"""Coefficients, tests, predictions and risks, with their intervals."""
