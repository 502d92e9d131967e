"""These functions tabulate coefficients, tests, predictions and risks, with their intervals.

Read `intervals.py` first, which is the one way from an estimand to an interval, and then
`coefficients.py`.
"""
