"""The search maximises a criterion over the models of one term's readings, and weighs two of them.

The textbook model has one normal error and a normal x. The general model may depart from it, with
each departure shrunk by empirical Bayes. Their weights follow from a Bayes factor. Read `choice.py`
first, then `departures.py` and `empirical_bayes.py`.
"""
