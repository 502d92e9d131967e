"""These functions evaluate an estimate on rows: means, risks, quantiles and residuals.

Each quantity is linearised in the coefficients, so that its standard error follows by the delta
method. Read `estimands.py` first, and then `means.py`.
"""
