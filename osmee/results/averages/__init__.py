"""These functions tabulate averages over a population: effects, scenarios and absolute risks.

Read `comparisons.py` first, which lays out the tables of the effects and the scenarios.
"""
