"""These checks test a finished fit: its convergence, its family, its residuals and any stated
shape.

Read `convergence.py` first, and then `family_checks.py`.
"""
