"""Whether a reading with reference=, or an instrument, tells enough of the true value."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from osmee.diagnostics.check import Check
from osmee.first_stage.fitted.predictor import Predictor

#: Staiger and Stock's (1997) rule for a first stage.
_LEAST_F = 10


def regression_checks(predictor: Predictor) -> Iterator[Check]:
    spec = predictor.spec
    if not spec.is_regressed:
        return
    what = "instrument" if spec.instrument else "calibration"
    yield Check(
        spec.label,
        f"the {what} is strong",
        predictor.strength,
        np.nan,
        predictor.strength < _LEAST_F,
        True,
        f"weak {what}: its F statistic is {predictor.strength:.1f}, under {_LEAST_F}. The estimate "
        "is then unstable, and its interval unreliable.",
        "Find a stronger instrument, or state sigma_w in its place, and try several values."
        if spec.instrument
        else "Measure the reference on more rows.",
    )
