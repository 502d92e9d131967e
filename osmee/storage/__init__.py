"""Saved models: a zip file of JSON and arrays, with no pickle inside."""
