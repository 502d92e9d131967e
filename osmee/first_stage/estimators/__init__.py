"""The estimators fit the first stage of each term, and then join the terms.

There is one estimator for each kind of study: moments for the textbook model, likelihood for the
general one, regression calibration for a reference or an instrument, and a mixed model for dated
readings. Each gives a `TermEstimate`. Read `estimation.py` first, which chooses among them.
"""
