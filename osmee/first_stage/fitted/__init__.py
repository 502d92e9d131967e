"""A fitted first stage turns readings, old or new, into the posterior of each row's true values.

Nothing here depends on how the models were estimated. A `Predictor` holds one term's models, a
`Joint` the correlations between terms, and the `ErrorModel` all of those. Read `error_model.py`
first, and then `predictor.py`.
"""
