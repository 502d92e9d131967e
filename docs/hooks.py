"""Bring into the site what lives outside docs/: the README, the notebook and the results.

Each plain Python block is followed by a hidden one, which markdown-exec runs to show its output.
"""

import re
import sys
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files

import osmee

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # for docs.examples


def on_config(config: Any) -> Any:
    config.site_name = f"osmee {osmee.__version__}"
    return config


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    readme = re.sub(r"!\[.*\]\(readme.png\)", "", readme)  # the site draws it from the code
    files.append(File.generated(config, "index.md", content=readme))
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=_rendered(path)))
    for path in (ROOT / "benchmarks" / "results").iterdir():
        files.append(
            File.generated(config, f"benchmarks/results/{path.name}", abs_src_path=str(path))
        )
    files.append(File.generated(config, "LICENSE.txt", abs_src_path=str(ROOT / "LICENSE")))
    files.append(File.generated(config, "CITATION.cff", abs_src_path=str(ROOT / "CITATION.cff")))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def with_output(block: re.Match[str]) -> str:
        call = f"from docs.examples import shown\nprint(shown({page.url!r}, {block[1]!r}))"
        return f'{block[0]}\n\n```python exec="on" html="on"\n{call}\n```'

    if not page.url.startswith("notebooks/"):
        markdown = re.sub(r"```python\n(.*?)```", with_output, markdown, flags=re.DOTALL)
    markdown = markdown.replace("](../CITATION", "](CITATION")
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
    markdown = markdown.replace("](../benchmarks/", "](benchmarks/").replace("\\$", "$")
    return markdown.replace("](LICENSE)", "](LICENSE.txt)")


def _rendered(path: Path) -> str:
    """A notebook with its stored outputs, as Markdown."""
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        parts.append(
            cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        )
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                parts.append(
                    f'<img alt="Plot" src="data:image/png;base64,{data["image/png"].strip()}">'
                )
            elif "text/html" in data:
                parts.append(
                    f'<div style="overflow-x: auto">{data["text/html"]}</div>'.replace("\n\n", "\n")
                )
            else:
                parts.append(f"```text\n{data['text/plain'].rstrip()}\n```")
    return "\n\n".join(parts)
