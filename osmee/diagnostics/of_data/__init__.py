"""These checks look for values that would mislead a fit or a prediction without stopping it.

Examples are outliers, codes for a missing value, and weights of the wrong kind. Read `screening.py`
first, which runs those that come before a fit.
"""
