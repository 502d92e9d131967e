"""Data frames become arrays here, by one path for fitting and for prediction.

`columns` evaluates expressions, `design` reads weights and sampling designs, `readings` the noisy
predictors, and `outcome` the response. Read `sample.py` first, which is the result, and then
`inputs.py`, which makes it.
"""
