"""These functions carry the sampling error of the first stage into the second.

Each source of uncertainty becomes independent directions, along which every row's posterior mean
and log SD move by one standard error. Read `sources.py` first, which lists the sources, and then
`influence.py`, which applies the delta method.
"""
