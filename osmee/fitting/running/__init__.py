"""These functions carry a job out: the naive fit, the corrected fit, and any refits for a variance.

Read `procedure.py` first, which names the steps, and then `single_fit.py`, which is one run of the
solver. York's line and the fit under differential error each have a file.
"""
