"""Bring into the site what lives outside docs/: the README, the notebooks and the results."""

import os
import re
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files

import osmee

ROOT = Path(__file__).parents[1]
_RENAMED = {"README.md": "index.md", "LICENSE": "LICENSE.txt"}
#: For each page of the site that is not in docs/, its folder in the repository.
_FOLDERS: dict[str, Path] = {}


def on_config(config: Any) -> Any:
    config.site_name = f"osmee {osmee.__version__}"
    return config


def _in_site(path: Path) -> str:
    name = path.resolve().relative_to(ROOT).as_posix()
    return _RENAMED.get(name, name.removeprefix("docs/").replace(".ipynb", ".md"))


def on_files(files: Files, config: Any) -> Files:
    names = *_RENAMED, "CITATION.cff", "CONTRIBUTING.md", "benchmarks/README.md"
    outside = [ROOT / name for name in names]
    for path in (*outside, *ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("benchmarks/results/*/*")):
        content = _rendered(path) if path.suffix == ".ipynb" else path.read_bytes()
        files.append(File.generated(config, _in_site(path), content=content))
        _FOLDERS[_in_site(path)] = path.parent
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository, where the same files lie in other folders."""
    name = page.file.src_uri

    def moved(link: re.Match[str]) -> str:
        target = _in_site(_FOLDERS.get(name, ROOT / "docs") / link[1])
        return "](" + Path(os.path.relpath(target, Path(name).parent)).as_posix()

    return re.sub(r"\]\((?!https?:|data:)([^)#]+)", moved, markdown).replace("\\$", "$")


def _rendered(path: Path) -> str:
    """A notebook with its stored outputs, as Markdown."""
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        is_code = cell.cell_type == "code"
        parts.append(f"```python\n{cell.source}\n```" if is_code else cell.source)
        for output in cell.get("outputs", ()):
            if "text" in output:
                parts.append(f"```text\n{output.text}\n```")
            else:
                caption, picture = output.data["text/plain"], output.data["image/png"].strip()
                parts.append(f"![{caption}](data:image/png;base64,{picture})")
    return "\n\n".join(parts)
