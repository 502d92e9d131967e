"""One number that a paper reports, and whether its conclusion holds across several fits."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError, listing, show, suggest
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.grammar import same_code
from osmee.results.curves.categories import category_frame
from osmee.results.curves.traces import traces
from osmee.results.tables.coefficients import Coefficients, coefficient_frame
from osmee.results.tables.ratios import check_ratios, ratio_name

COLUMNS = ["estimate", "se", "lower", "upper", "naive"]


class Claim(NamedTuple):
    """This is a coefficient, or a curve's top quartile against its bottom one."""

    label: str
    is_curve: bool

    @classmethod
    def named(cls, fitted: Fitted, label: Any) -> Claim:
        known = claims(fitted)
        for form in str(label), f"me({label})":
            if found := [each for each in known if same_code(form, each.label)]:
                return found[0]
        labels = [each.label for each in known]
        if found := [
            each for each in known if each.label.startswith((f"{label}[", f"C({label})["))
        ]:
            labels = [each.label for each in found]
        if len(found) == 1:  # a factor with two levels
            return found[0]
        raise OsmeeError(
            f"{show(label)} is not one coefficient or curve.{suggest(label, labels)} Use one of "
            f"{listing(labels)}."
        )

    def row(self, fitted: Fitted, alpha: float, exp: bool) -> pd.Series:
        """Give the claim's estimate and interval, as a row of an estimate frame."""
        if not self.is_curve:
            return coefficient_frame(fitted, alpha, exp).loc[self.label, COLUMNS]
        if exp:
            check_ratios(fitted.estimate.family)
        top = category_frame(fitted, self.label, 4, 0, exp, alpha).iloc[-1]
        return top.rename({"fit": "estimate"})[COLUMNS]

    def name(self, fitted: Fitted, exp: bool) -> str:
        ratio = ratio_name(fitted.estimate.family)
        if not self.is_curve:
            return f"{ratio} for {self.label}" if exp else f"coefficient of {self.label}"
        kind = ratio if exp else "difference" if ratio == "ratio" else f"log {ratio}"
        return f"{kind} between the top and bottom quartiles of {self.label}"


def claims(fitted: Fitted) -> list[Claim]:
    coefficients = Coefficients(fitted)
    found = [Claim(name, False) for name in coefficients.params.index[coefficients.linear]]
    curves = traces(fitted) if fitted.columns.curves else []
    return found + [Claim(each.label, True) for each in curves if each.curve.is_spline]


def claims_of(fitted: Fitted, term: str) -> list[Claim]:
    """List the claims that belong to one noisy term."""
    if not (found := [each for each in claims(fitted) if term in each.label]):
        raise OsmeeError(f"{term} has no coefficient or curve of its own. Name another as label.")
    return found


def with_interval(row: pd.Series, alpha: float) -> str:
    return f"{row.estimate:.3g} ({100 * (1 - alpha):g}% CI {row.lower:.3g} to {row.upper:.3g})"


def verdict(frame: pd.DataFrame, names: Sequence[str], exp: bool, everywhere: str) -> str:
    """Write a clause on where the rows' intervals lie. `names` complete "it is above 0 ..."."""
    null = int(exp)
    sides = np.select([frame.lower > null, frame.upper < null], [0, 1], 2)
    words = [f"is above {null}", f"is below {null}", f"includes {null}"]
    if len(set(sides)) == 1:
        return f"its interval {words[sides[0]]} {everywhere}, so the conclusion holds"
    by_side = {side: [*compress(names, sides == side)] for side in sides}
    parts = [f"{words[side]} {_joined(models)}" for side, models in by_side.items()]
    return f"its interval {', but '.join(parts)}, so the conclusion does not hold {everywhere}"


def _joined(phrases: list[str]) -> str:
    """Join phrases that begin with the same preposition, which is said once."""
    first, *rest = phrases
    *others, last = [first, *(each.split(" ", 1)[1] for each in rest)]
    return f"{', '.join(others)} and {last}" if others else last
