"""This is the state of a finished fit, and what can be computed from it without fitting again.

Read `finished_fit.py` first, which is all that a results object holds. `population_averages.py` is
the one way to average over the true values. `common_model.py` puts several fits on one first stage.
"""
