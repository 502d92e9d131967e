"""These are the classes that users receive from a fit.

They document each method, and leave the work to `tables`, `curves`, `plots` and `reports`, each of
which imports only from those before it. Read `gam_results.py` first.
"""
