"""These functions read the response, in the form that its family needs.

It may be numbers, classes, a misclassified event or a time of follow-up. Read `response_values.py`
first.
"""
