"""These functions evaluate curves and surfaces on a grid, or average them over the true values.

Read `traces.py` first, which finds a term's curves, and then `curve_views.py`.
"""
