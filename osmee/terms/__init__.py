"""The terms are the columns of the model matrix, each with its inputs, penalties and null space.

A noisy term can also be evaluated at the nodes of its true values. Read `term.py` first, which is
all that the solver knows of a term, and then `placement.py`.
"""
