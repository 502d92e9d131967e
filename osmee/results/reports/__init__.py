"""The summary, the methods paragraph and the HTML report."""
