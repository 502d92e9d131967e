"""These are the response families, each with its variance function, deviance and log density.

Read `continuous.py` first. `student.py` shows a family that needs a `Response` of its own.
"""
