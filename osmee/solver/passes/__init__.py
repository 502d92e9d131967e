"""One pass over blocks of rows turns coefficients into a working model.

Each block integrates its rows' true values out, and chains the derivatives back to the
coefficients. Read `state.py` first, and then `block_fit.py`. `sharing.py` is a faster pass for very
many rows.
"""
