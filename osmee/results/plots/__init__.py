"""Every figure is drawn here, with matplotlib, which is imported on first use.

Read `axes.py` first, which lays out the panels, and then `curve_plots.py`.
"""
