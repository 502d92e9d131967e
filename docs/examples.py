"""Run a page's examples and return what they show, for markdown-exec to put into the site."""

import base64
import contextlib
import html
import io
import os
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import osmee

plt.switch_backend("agg")
_NAMESPACES: dict[str, dict[str, Any]] = {}
_FOLDER = tempfile.TemporaryDirectory()  # for the files that examples write


@contextlib.contextmanager
def _inside(folder: str) -> Iterator[None]:
    before = Path.cwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def shown(page: str, code: str) -> str:
    """HTML of the warnings, printed text and figures. A page's examples share their variables."""
    printed = io.StringIO()
    with (
        _inside(_FOLDER.name),
        contextlib.redirect_stdout(printed),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", osmee.OsmeeWarning)
        exec(code, _NAMESPACES.setdefault(page, {}))
    notes = [textwrap.fill(f"{each.category.__name__}: {each.message}", 90) for each in caught]
    text = "\n".join([*notes, printed.getvalue()]).rstrip()
    parts = [f'<pre class="output"><code>{html.escape(text)}</code></pre>'] * bool(text)
    for number in plt.get_fignums():
        figure, picture = plt.figure(number), io.BytesIO()
        figure.savefig(picture, format="png", dpi=120)
        source = base64.b64encode(picture.getvalue()).decode()
        labels = "; ".join(f"{ax.get_ylabel()} against {ax.get_xlabel()}" for ax in figure.axes)
        size = f'width="{90 * figure.get_figwidth():.0f}"'
        data = f"data:image/png;base64,{source}"
        parts.append(f'<img alt="{html.escape(labels)}" {size} src="{data}">')
    plt.close("all")
    return "\n".join(parts)
