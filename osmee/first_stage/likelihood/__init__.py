"""These criteria fit a measurement model and an exposure model to the readings alone.

The marginal likelihood of a unit is the integral of p(readings | x) p(x | z) over x. Repeats use a
composite likelihood, and a sample that was cut on its reading a truncated one. Read
`readings_model.py` first, which is the interface, and then `readings_likelihood.py`.
"""
