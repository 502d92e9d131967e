"""Quadrature replaces each unknown true value by nodes and weights.

That is the one form in which the solver meets what is unknown. One predictor has a shared lattice,
several have a copula, classes an exact sum, and random effects Gauss-Hermite nodes. Read `nodes.py`
first, and then `marginal.py` and `posterior.py`.
"""
