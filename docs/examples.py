"""Run an example, and keep what it prints and draws."""

from __future__ import annotations

import contextlib
import io
import re
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image

import osmee

plt.switch_backend("agg")
_WIDTH = 100
_NUMBER = r"(-?\d+\.?\d*(?:e[-+]?\d+)?)"


class Shown(NamedTuple):
    """Warnings and printed text, and each figure as a PNG file."""

    text: str
    pictures: list[bytes]

    def changes_from(self, stored: Shown) -> list[str]:
        """Machines differ in their last digits and fonts, so a picture is judged by its data."""
        new, old = ([each.text, *map(_outline_in, each.pictures)] for each in (self, stored))
        if len(new) != len(old):
            return [f"{len(old) - 1} figures became {len(new) - 1}"]
        return [change for pair in zip(old, new, strict=True) for change in _changes(*pair)]


def run(code: str, variables: dict[str, Any]) -> Shown:
    printed = io.StringIO()
    with (
        contextlib.redirect_stdout(printed),
        pd.option_context("display.width", _WIDTH, "display.max_columns", None),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", osmee.OsmeeWarning)
        exec(code, variables)
    notes = [textwrap.fill(f"{each.category.__name__}: {each.message}", _WIDTH) for each in caught]
    lines = "\n".join([*notes, printed.getvalue()]).rstrip().splitlines()
    pictures = [_picture(plt.figure(number)) for number in plt.get_fignums()]
    plt.close("all")
    return Shown("\n".join(line.rstrip() for line in lines), pictures)


def _picture(figure: Any) -> bytes:
    metadata = {"Software": None, "Description": " ".join(_outline(figure))}
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100, metadata=metadata)
    return file.getvalue()


def _outline(figure: Any) -> Iterator[str]:
    """Its words, and the extent of each line, band and panel as a share of the axes."""
    for ax in figure.axes:
        yield from (ax.get_title(), ax.get_xlabel(), ax.get_ylabel())
        yield from ax.get_legend_handles_labels()[1]
        yield from (f"{each:.3g}" for each in (*ax.get_xlim(), *ax.get_ylim()))
        paths = [line.get_path() for line in ax.lines if line.get_transform() is ax.transData]
        for path in paths + [each.get_paths()[0] for each in ax.collections if each.get_paths()]:
            if len(path):
                y = np.nan_to_num(path.vertices[:, 1]) / np.ptp(ax.get_ylim())
                yield from (f"{each:.2f}" for each in (y.min(), y.mean(), y.max()))


def _outline_in(picture: bytes) -> str:
    return str(Image.open(io.BytesIO(picture)).info.get("Description", ""))


def _changes(old: str, new: str) -> Iterator[str]:
    """Any other words, or else the numbers that differ by more than 1% and their last digit."""
    a, b = (re.split(_NUMBER, each) for each in (old, new))
    if [each.split() for each in a[::2]] != [each.split() for each in b[::2]]:
        yield f"{old!r} became {new!r}"
        return
    for first, second in zip(a[1::2], b[1::2], strict=True):
        decimals = max(len(each.partition(".")[2]) for each in (first, second))
        digit = 10.0**-decimals if decimals else 0
        if not np.isclose(float(first), float(second), 0.01, 1.5 * digit):
            yield f"{first} became {second}"
