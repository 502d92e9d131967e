"""Issue warnings. No other layer does."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from osmee.common.errors import OsmeeWarning

_PACKAGE = str(Path(__file__).parents[1]) + os.sep


#: The list that takes the warnings of this thread, while they are being held back.
_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


def warn(*messages: str) -> None:
    """Issue each as an `OsmeeWarning` that points at the caller's line, not at ours."""
    if (held := _held.get()) is not None:
        held += messages
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, OsmeeWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings in a list, and issue none.

    `warnings.catch_warnings` would change the filters of every thread, and can leave them changed.
    """
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)
