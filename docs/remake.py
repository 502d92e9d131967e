"""Run the examples of the manual and the notebooks, and store what they show.

Run it from the root as `python -m docs.remake`, with any paths to limit it to those.
With --check it changes nothing, and fails if a stored output is stale. A figure keeps its
alternative text, which in a notebook is the list "alt" in its cell's metadata.
"""

from __future__ import annotations

import argparse
import base64
import itertools
import os
import re
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from joblib import Parallel, delayed

from docs.examples import Shown, run

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"
#: A Python block, and then any text and pictures that it showed.
_EXAMPLE = re.compile(
    r"```python\n(?P<code>(?:(?!```).)*)```"
    r"(?:\n\n```text\n(?P<text>(?:(?!```).)*)\n```)?"
    r"(?P<links>(?:\n\n!\[[^\n]*\]\((?:docs/)?figures/[^)]*\))*)",
    re.DOTALL,
)


def _described(shown: Shown, texts: list[str], changes: list[str]) -> Iterator[tuple[bytes, str]]:
    """Pair each picture with the alternative text that its author wrote, and report any lack."""
    if len([text for text in texts if text]) < len(shown.pictures):
        changes.append("a figure needs an alternative text")
    return zip(shown.pictures, itertools.chain(texts, itertools.repeat("")), strict=False)


def _page(path: Path, writes: bool) -> list[str]:
    """What has changed."""
    variables: dict[str, Any] = {}
    numbers, pictures, changes = itertools.count(1), {}, []

    def with_output(example: re.Match[str]) -> str:
        files = [path.parent / link for link in re.findall(r"\(([^()]*png)\)", example["links"])]
        stored = Shown(example["text"] or "", [f.read_bytes() for f in files if f.exists()])
        shown = run(example["code"], variables)
        changes.extend(shown.changes_from(stored))
        parts = [f"```python\n{example['code']}```"]
        parts += [f"```text\n{shown.text}\n```"] if shown.text else []
        texts = re.findall(r"!\[([^\n]*)\]\(", example["links"])
        for picture, text in _described(shown, texts, changes):
            file = FIGURES / f"{path.stem.lower()}-{next(numbers)}.png"
            pictures[file] = picture
            parts.append(f"![{text}]({file.relative_to(path.parent).as_posix()})")
        return "\n\n".join(parts)

    text = _EXAMPLE.sub(with_output, path.read_text(encoding="utf-8"))
    if writes:
        path.write_text(text, encoding="utf-8")
        for file in FIGURES.glob(f"{path.stem.lower()}-[0-9]*.png"):
            file.unlink()
        for file, picture in pictures.items():
            file.write_bytes(picture)
    return changes


def _notebook(path: Path, writes: bool) -> list[str]:
    """What has changed. Its cells print what they show, as a page's examples do."""
    notebook, variables, changes = nbformat.read(path, as_version=4), {}, []
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(cells, 1):
        text = "".join(each.get("text", "") for each in cell.outputs)
        images = [each.data.get("image/png", "") for each in cell.outputs if "data" in each]
        shown = run(cell.source, variables)
        changes.extend(
            shown.changes_from(Shown(text, [*map(base64.b64decode, filter(None, images))]))
        )
        cell.execution_count, cell.outputs = number, []
        if shown.text:
            cell.outputs.append(nbformat.v4.new_output("stream", name="stdout", text=shown.text))
        for picture, text in _described(shown, cell.metadata.get("alt", []), changes):
            data = {"image/png": base64.b64encode(picture).decode(), "text/plain": text}
            cell.outputs.append(nbformat.v4.new_output("display_data", data))
    if writes:
        nbformat.write(notebook, path)
    return changes


def _remake(path: Path, writes: bool) -> list[str]:
    """Examples may write files, so they run in a scratch folder, which lies beside their own."""
    with tempfile.TemporaryDirectory(dir=ROOT) as folder:
        os.chdir(folder)
        try:
            return (_notebook if path.suffix == ".ipynb" else _page)(path, writes)
        finally:
            os.chdir(ROOT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    everything = [*ROOT.glob("notebooks/*.ipynb"), ROOT / "README.md", *ROOT.glob("docs/*.md")]
    paths = [path.resolve() for path in options.paths] or everything
    found = Parallel(-1)(delayed(_remake)(path, not options.check) for path in paths)
    for path, changes in zip(paths, found, strict=True):
        if changes:
            print(f"{path.name}: {textwrap.shorten('; '.join(changes), 600)}")
    if any(found) and options.check:
        sys.exit("Those outputs are stale. Run python -m docs.remake.")


if __name__ == "__main__":
    main()
