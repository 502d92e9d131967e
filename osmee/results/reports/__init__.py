"""These functions write the summary, the methods paragraph and the HTML report.

Read `summary.py` first, which says what the summary holds. `summary_layout.py` turns that into
text, HTML and LaTeX.
"""
