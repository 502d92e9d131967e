"""Joins the layers: the set-up, the naive start, the correction and the bootstrap."""
