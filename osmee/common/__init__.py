"""These helpers serve every layer, and import from none of them.

They are the array types and weighted summaries, the package's error and warning, its limits of
size, and its threads. Read `arrays.py` first. `refusals.py` lists the features that cannot be used
together.
"""
