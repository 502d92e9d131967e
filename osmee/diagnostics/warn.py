"""Issue warnings. No other layer does."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path

from osmee._errors import OsmeeWarning

_PACKAGE = str(Path(__file__).parents[1]) + os.sep


def warn(*messages: str) -> None:
    """Issue each as an `OsmeeWarning` that points at the caller's line, not at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, OsmeeWarning, stacklevel=level)
