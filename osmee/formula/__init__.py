"""The formula's text is parsed into frozen specs, which say what was asked and have seen no data.

Read `specs.py` first, for what a formula can ask, and then `parse.py`. `forms.py` is the table of
the forms that an error can take.
"""
