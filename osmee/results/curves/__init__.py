"""Curves and surfaces, on a grid or averaged over bins."""
