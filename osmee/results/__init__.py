"""The public results, with their tables and plots."""
