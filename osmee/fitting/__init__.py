"""This layer joins the first stage, the terms, the solver and the inference into one fit.

Its own files prepare the fit, `running` carries it out, and `finished` holds the outcome. Read
`setup.py` first, which is all that `gam()` learns, and then `job.py`, which is all that `fit()`
needs.
"""
