"""The range of error SDs that are worth trying, and the one at which a conclusion changes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from osmee.common.errors import OsmeeError, check_choice, listing, show, suggest
from osmee.diagnostics.of_fits.convergence import search_cautions
from osmee.diagnostics.warn import warn
from osmee.first_stage.fitted.predictor import Predictor
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.grammar import same_code
from osmee.results.tables.coefficients import Coefficients
from osmee.results.tables.refits import refit
from osmee.results.tables.term_table import smooth_test_frame

#: The lowest reliabilities of a default sensitivity analysis, and of the search.
_LOWEST_SHOWN, _LOWEST_SEARCHED = 0.3, 0.1
_STEPS = 12


def sigma_at(predictor: Predictor, reliability: float) -> float:
    """Find the error SD at which one reading would have this reliability."""
    sigma, share = predictor.sigma, 1 - predictor.reliability
    if not predictor.spec.form.is_measured:  # Var(x) = Var(w) + sigma^2, and Var(w) is fixed
        readings = predictor.spread**2 * predictor.reliability
        return float(np.sqrt(readings * (1 / reliability - 1)))
    readings = sigma**2 / share if sigma and share > 0 else predictor.spread**2
    return float(np.sqrt(readings * (1 - reliability)))


def default_sigmas(predictor: Predictor) -> list[float]:
    """Choose five values from 0 that include the present one, up to twice it if that is
    plausible.
    """
    sigma = predictor.sigma or predictor.spread / 3
    top = min(2 * sigma, sigma_at(predictor, _LOWEST_SHOWN))
    if top <= sigma:
        return list(np.linspace(0, sigma, 5))
    return [0, sigma / 2, sigma, (sigma + top) / 2, top]


def _normal_score(fitted: Fitted, label: str, test: str | None) -> float:
    """Give the normal score z with 2 (1 - Phi(|z|)) = p, signed as the coefficient is."""
    coefficients = Coefficients(fitted)
    if test is None:
        p, sign = coefficients.pvalues[label], np.sign(coefficients.params[label])
    else:
        p, sign = smooth_test_frame(fitted, coefficients.pvalues).loc[label, f"p_{test}"], 1
    return float(sign * stats.norm.isf(max(p, 1e-300) / 2))


def _read_claim(fitted: Fitted, label: Any, test: str | None) -> tuple[str, str | None]:
    coefficients = Coefficients(fitted)
    names = list(coefficients.params.index[coefficients.linear])
    curves = smooth_test_frame(fitted, coefficients.pvalues)
    if test is not None:
        check_choice("test", test, ("flat", "linear"))
    elif found := [name for name in names if same_code(str(label), name)]:
        return found[0], None
    test = test or "flat"
    tested = list(curves[f"p_{test}"].dropna().index)
    if found := [name for name in tested if same_code(str(label), name)]:
        return found[0], test
    raise OsmeeError(
        f"tipping_point: {show(label)} is not a coefficient, nor a curve with a test of being "
        f"{test}.{suggest(label, names + tested)} Without test=, use one of {listing(names)}; "
        f"with it, one of {listing(tested) or 'no curve of this model'}."
    )


def find_tipping_point(
    fitted: Fitted, number: int, label: Any, test: str | None, alpha: float
) -> pd.Series:
    """Walk outward from the present SD on a grid, and solve |z(sigma)| = z_alpha where it flips."""
    fitted.setup.inputs.require_rows()
    label, test = _read_claim(fitted, label, test)
    predictor, critical = fitted.setup.error_model.predictors[number], stats.norm.isf(alpha / 2)
    present = predictor.sigma if fitted.corrected else 0.0
    top = max(sigma_at(predictor, _LOWEST_SEARCHED), present)

    @cache
    def fit_at(sigma: float) -> Fitted:
        if sigma == present:
            return fitted
        resized = refit(fitted, fitted.setup.with_sigma(number, sigma))
        if not resized.estimate.converged:
            raise OsmeeError(f"the fit at sigma_w={sigma:.3g} does not converge")
        return resized

    first = _normal_score(fitted, label, test)

    def margin(sigma: float) -> float:
        """Give a margin that is positive while the conclusion stands.

        A change of sign passes through no effect.
        """
        z = _normal_score(fit_at(sigma), label, test)
        return np.sign(first) * z - critical if abs(first) > critical else critical - abs(z)

    sigma, lost = _nearest_root(margin, present, top)
    warn(*search_cautions(lost))
    reliability = np.nan
    if np.isfinite(sigma):
        reliability = fit_at(sigma).setup.error_model.predictors[number].reliability
    return pd.Series({"sigma_w": sigma, "reliability": reliability}, name=label)


def _nearest_root(
    margin: Callable[[float], float], present: float, top: float
) -> tuple[float, list[float]]:
    """Find the root nearest to `present`, or NaN, and any values short of it that gave no fit."""
    grid, root = np.linspace(0, top, _STEPS + 1), np.nan
    lost: list[float] = []
    for side in (grid[grid < present][::-1], grid[grid > present]):
        inner, failed = present, []
        for outer in side:
            if abs(inner - present) >= abs(root - present):
                break
            try:
                flipped = margin(outer) <= 0
            except OsmeeError:
                failed.append(outer)
                continue
            # Failures at the far end only mark where no true variation is left.
            lost, failed = lost + failed, []
            if flipped:
                with suppress(OsmeeError):
                    outer = optimize.brentq(margin, inner, outer, xtol=top / 2000)
                root = root if abs(root - present) < abs(outer - present) else outer
                break
            inner = outer
    return float(root), lost
