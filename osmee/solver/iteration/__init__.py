"""These functions repeat passes and updates of lambda until the fit settles.

There is one Newton loop, which serves both the quasi-likelihood and the likelihood. The stages
around it choose starts and numbers of nodes. Read `newton.py` first, and then `objectives.py` and
`stages.py`.
"""
