"""The solver finds the coefficients and the lambdas, from arrays alone.

It names no family, basis or error design. Its own files define the problem and the working model.
`passes` turns coefficients into a working model, `smoothing` chooses the lambdas on it, and
`iteration` repeats those two until they settle. Read `problem.py` first, and then
`iteration/newton.py`.
"""
