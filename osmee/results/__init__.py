"""These are the classes that users receive from a fit.

They document each method, and leave the work to `tables`, `curves`, `averages`, `plots` and
`reports`, each of which imports only from those before it. Read `gam_results.py` first.
"""
