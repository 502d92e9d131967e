"""Every check and every warning is worded here, and no other layer issues a warning.

The checks look at the data before a fit (`of_data`), at the error model (`of_errors`), and at the
finished fit (`of_fits`). Read `check.py` first, which states a check once for the warning, the
summary and the table of `check()`.
"""
