"""A model is saved as a zip file of JSON and arrays, with no pickle inside.

A file of an earlier format is migrated one version at a time. Read `schema.py` first, which lists
what is saved, and then `archive.py`.
"""
