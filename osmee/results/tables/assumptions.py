"""The table of every assumption that a fit's data can test."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from osmee.common.arrays import Array
from osmee.diagnostics.check import Check
from osmee.diagnostics.of_data.survival_checks import proportionality_checks
from osmee.diagnostics.of_errors.error_checks import error_checks
from osmee.diagnostics.of_fits.family_checks import wider_family_advice
from osmee.diagnostics.of_fits.residual_checks import autocorrelation_checks
from osmee.fitting.finished.correlated import innovations
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.predictive.means import predict
from osmee.responses.families.with_parts import WithParts

_COLUMNS = ["ok", "statistic", "p", "advice"]


def assumption_table(fitted: Fitted, residuals: Array) -> pd.DataFrame:
    """Tabulate every assumption that the data can test.

    `residuals` (K, n) are Pearson's, with a variance of 1 if the model is right.
    """
    setup, formula = fitted.setup, fitted.setup.inputs.formula
    checks = list(error_checks(setup.inputs, setup.error_model)) if fitted.corrected else []
    if len(residuals) == 1 and not (formula.survival or formula.guessed):
        serial = residuals[0] if formula.series is None else innovations(fitted).values
        checks += autocorrelation_checks(formula, fitted.sample, serial)
        checks += _dispersion(fitted, residuals[0])
        checks += _zeros(fitted)
    checks += fitted.scatter_checks
    checks += fitted.shape_checks
    checks += proportionality_checks(fitted.proportionality)
    rows = {}
    for each in checks:
        advice = f"{each.finding[:1].upper()}{each.finding[1:]} {each.advice}".strip()
        name = f"{each.term}: {each.assumption}"
        rows[name] = not each.failed, each.statistic, each.p, advice if each.failed else ""
    # What has no statistic of its own is known by the first clause of the warning that it gave.
    stated = {each.message for each in checks}
    for message in (each for each in [*setup.cautions, *fitted.cautions] if each not in stated):
        rows[re.split(r"[,.;] ", message)[0]] = False, np.nan, np.nan, message
    converged = fitted.estimate.converged
    rows["the fit converged"] = converged, np.nan, np.nan, "" if converged else "Raise maxiter."
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="assumption"), _COLUMNS)
    return table.astype({"statistic": float, "p": float, "ok": bool})


def _dispersion(fitted: Fitted, residuals: Array) -> Iterator[Check]:
    """Test Pearson's statistic, where the family fixes the variance and y is not a 0/1 draw."""
    family, sample = fitted.estimate.family, fitted.sample
    if family.main.estimated or family.is_one_draw(sample.precision):
        return
    squares = residuals**2 * fitted.nobs / max(fitted.nobs - fitted.estimate.edf, 1)
    ratio = float(np.average(squares, weights=sample.counts))
    se = max(sample.counts @ (squares - ratio) ** 2, 2 * fitted.nobs) ** 0.5 / fitted.nobs
    p_value = float(stats.norm.sf((ratio - 1) / se))
    advice = wider_family_advice(family)
    assumption = f"its variance is the {family.name} family's"
    yield Check("the response", assumption, ratio, p_value, p_value < 0.001, False, "", advice)


def _zeros(fitted: Fitted) -> Iterator[Check]:
    """Compare a count's zeros with the number that its family expects.

    The variance takes the chances as known, which makes the test somewhat conservative.
    """
    family, sample = fitted.estimate.family, fitted.sample
    if family.name not in ("poisson", "negative_binomial"):
        return
    counting = family if isinstance(family, WithParts) else WithParts.of(family)
    estimate = replace(fitted.estimate, family=counting.asking("prob-zero"))
    chance = predict(fitted.problem(sample, observed=True), estimate).value[0]
    seen, expected = sample.counts @ (sample.response[0] == 0), sample.counts @ chance
    sd = max(sample.counts @ (chance * (1 - chance)), 1) ** 0.5
    p_value = float(stats.norm.sf((seen - expected) / sd))
    yield Check(
        "the response",
        "it has no more zeros than its family allows",
        float(seen - expected),
        p_value,
        p_value < 0.001,
        False,
        f"there are {seen:,.0f} zeros, where the {family.name} family expects {expected:,.0f}.",
        'Model them with zeros=, as in zeros="1".',
    )
