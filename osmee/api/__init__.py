"""These are the functions and the model class that users call.

Each checks its arguments and hands the work to the layers below. Read `model.py` first, which has
`gam` and `GAM.fit`. `formula_terms.py` documents the terms of a formula, such as `me` and `s`.
"""
