"""This is Cox's proportional hazards model, and the conditional logit that it includes.

The baseline hazard jumps at each event time, and is maximised out at every pass. Read `hazards.py`
first, and then `profiled_baseline.py`.
"""
