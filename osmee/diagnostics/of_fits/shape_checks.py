"""Whether the data contradict a stated shape."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

from osmee.diagnostics.check import Check
from osmee.inference.estimate import Estimate
from osmee.terms.term_columns import Columns

#: The test is set for the hardest case, so among curves that have their shape it seldom rejects.
_LEVEL = 0.05


def shape_checks(estimate: Estimate, columns: Columns, prefixes: list[str]) -> Iterator[Check]:
    """Test each stated shape against the data. `prefixes` start each linear predictor's labels."""
    shaped = product(prefixes, (curve for curve in columns.curves if curve.shape))
    for (prefix, curve), (z, p_value) in zip(shaped, estimate.shape_tests, strict=True):
        yield Check(
            prefix + curve.label,
            f"the curve is {curve.shape}",
            z,
            p_value,
            p_value < _LEVEL,
            True,
            f'the data contradict shape="{curve.shape}": a free curve departs from it by '
            f"{-z:.1f} standard errors.",
            "Drop shape= to see where.",
        )
