"""A summary as text, HTML and LaTeX, in each of which the user's text stays text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable
from itertools import zip_longest
from typing import Any, NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 86
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


#: Inline, since a page's own style sheet may give cells no room.
_CELL = ' style="padding: 0.2em 0.6em"'


def number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"


class Panel(NamedTuple):
    """This is a table whose first row is its header, and whose first column holds labels."""

    title: str
    rows: list[list[str]]


class _Table(SimpleTable):
    """This table escapes its cells.

    statsmodels' puts them into HTML as they are, and escapes only some signs for LaTeX.
    """

    def __init__(self, *parts: Any, title: str = "") -> None:
        self._parts: Any = parts if len(parts) == 4 else (*parts, None, None, title)
        super().__init__(*self._parts)

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        def each(part: Any) -> Any:
            return escape(part) if isinstance(part, str) else part and [*map(each, part)]

        return SimpleTable(*map(each, self._parts))

    def as_html(self, **options: Any) -> str:
        return str(self._escaped(_escape).as_html(**options))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        options = {"replacements": {}} | options
        return str(self._escaped(_escape_latex).as_latex_tabular(center, **options))

    def as_csv(self, **options: Any) -> str:
        body, header, stubs, title = self._parts
        rows = body if stubs is None else [[s, *row] for s, row in zip(stubs, body, strict=True)]
        return _as_csv([[title, *(header or [])], *rows])

    def _repr_latex_(self) -> None:
        """Give no LaTeX, so that notebooks show the HTML."""


class GAMSummary(Summary):
    """This is a statsmodels summary in which the user's text stays text."""

    def __init__(
        self,
        title: str,
        formula: str,
        facts: list[tuple[str, str]],
        sections: list[Panel],
        notes: list[str],
    ) -> None:
        super().__init__()
        half = (len(facts) + 1) // 2
        pairs = zip_longest(facts[:half], facts[half:], fillvalue=("", ""))
        self._facts = [[*left, *right] for left, right in pairs]
        self._title, self._formula, self._sections = title, formula, sections
        self.tables = [_Table(self._facts, title=title)] + [
            _Table([row[1:] for row in rows[1:]], rows[0][1:], [row[0] for row in rows[1:]], name)
            for name, rows in sections
        ]
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        """List the notes of the fit, and any from `add_extra_txt`."""
        return (self.extra_txt or "").splitlines()

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add lines of text after the fit's own notes."""
        self.extra_txt = "\n".join([*self._notes, *etext])

    def as_csv(self) -> str:
        notes = _as_csv([[note] for note in self._notes])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def as_text(self) -> str:
        sizes = [
            [max(map(len, column)) for column in zip(*s.rows, strict=True)] for s in self._sections
        ]
        width = max(
            [_WIDTH, *(sum(column_sizes) + 2 * len(column_sizes) - 2 for column_sizes in sizes)]
        )
        half = (width - 4) // 2
        lines = [
            self._title.center(width).rstrip(),
            *textwrap.wrap(self._formula, width),
            "=" * width,
        ]
        for a, b, c, d in self._facts:
            lines.append(
                f"{a} {b:>{half - len(a) - 1}}    {c} {d:>{width - half - len(c) - 5}}".rstrip()
            )
        for section, column_sizes in zip(self._sections, sizes, strict=True):
            gap = min(6, (width - sum(column_sizes)) // (len(column_sizes) - 1))
            first = width - sum(column_sizes[1:]) - gap * (len(column_sizes) - 1)
            header, *body = (
                row[0].ljust(first)
                + "".join(c.rjust(n + gap) for c, n in zip(row[1:], column_sizes[1:], strict=True))
                for row in section.rows
            )
            lines += ["=" * width, header, "-" * width, *body]
        lines.append("=" * width)
        lines += [
            line
            for note in self._notes
            for line in textwrap.wrap(note, width, subsequent_indent="  ")
        ]
        return "\n".join(lines)

    def as_html(self) -> str:
        def row(cells: list[str], tags: list[str]) -> str:
            pairs = zip(cells, tags, strict=True)
            return f"<tr>{' '.join(f'<{t}{_CELL}>{_escape(c)}</{t}>' for c, t in pairs)}</tr>"

        def table(rows: list[str], caption: str = "") -> str:
            return "\n".join([f'<table class="simpletable">{caption}', *rows, "</table>"])

        caption = (
            f"<caption>{_escape(self._title)}<br><code>{_escape(self._formula)}</code></caption>"
        )
        parts = [table([row(cells, ["th", "td"] * 2) for cells in self._facts], caption)]
        for _, (header, *body) in self._sections:
            tags = ["th"] + ["td"] * (len(header) - 1)
            parts.append(table([row(header, ["th"] * len(header)), *(row(r, tags) for r in body)]))
        return "\n".join(parts + [f"<p>{_escape(note)}</p>" for note in self._notes])

    def as_latex(self) -> str:
        tables = (table.as_latex_tabular() for table in self.tables)
        return "\n\n".join([*tables, *map(_escape_latex, self._notes)])

    def _repr_latex_(self) -> None:
        """Give no LaTeX, so that notebooks show the HTML even when they are exported."""


def _as_csv(rows: list[list[str]]) -> str:
    """Write a table as CSV.

    A spreadsheet runs text that starts like a formula, unless an apostrophe comes first.
    """

    def as_text(cell: str) -> str:
        is_number = re.fullmatch(r"-?(inf|[\d.]+(e[-+]\d+)?)", cell)
        return (
            "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number else cell
        )

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([*map(as_text, row)] for row in rows)
    return text.getvalue()


def _escape_latex(text: str) -> str:
    return text.translate(_LATEX)


def _escape(text: str) -> str:
    """Escape text for HTML.

    Notebooks typeset what lies between dollar signs, unless tagged apart.
    """
    return html.escape(text, quote=False).replace("$", "<span>$</span>")
