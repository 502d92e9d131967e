"""These checks test the assumptions of an error model against the readings.

Examples are repeats that differ in scale, a true value that drifts, and differential error. Read
`error_checks.py` first, which runs most of the others.
"""
