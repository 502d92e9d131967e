"""These functions read what was recorded about each noisy predictor.

That may be repeats, true values, error bars, limits, an outside study or a long table of visits.
Read `reading_arrays.py` first, which is the result, and then `error_columns.py`.
"""
