"""These functions read the caller's columns, and evaluate a formula's expressions on them.

Every dtype is brought to a plain one, and what was learned of a factor's coding is kept for
prediction. Read `evaluator.py` first.
"""
