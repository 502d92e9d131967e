"""The first stage learns the distribution of each true value x from its readings and covariates z.

It computes p(x | readings, z), which is proportional to p(readings | x, z) p(x | z), with the
sampling error of that distribution. It fits no coefficient of the response. `measurement` and
`exposure` hold the two factors, `likelihood` the criteria for fitting them, `search` the
maximisation, and `fitted` the result. `propagation` carries its sampling error to the second stage,
and `estimators` puts the steps in order.

Read `estimators/estimation.py` first.
"""
