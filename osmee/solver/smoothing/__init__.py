"""The smoothing parameters, lambda, are chosen here on each iteration's working model.

The criterion is REML or GCV, under a weak prior for a noisy curve. Read `criterion.py` first, and
then `prior.py`.
"""
