"""This layer turns a solution into an estimate, with its covariance and its tests.

The covariance allows for the choice of lambda and for the first stage, and may be a sandwich.
`predictive` evaluates the estimate on rows. Read `conclusion.py` first, and then `estimate.py`.
"""
