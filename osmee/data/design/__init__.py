"""These functions read how the rows were sampled: weights, surveys, series and missing values.

Read `selection.py` first, which decides the rows of a fit, and then `survey.py`.
"""
