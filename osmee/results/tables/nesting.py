"""The test of a model against a larger one that contains it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from osmee.fitting.finished.finished_fit import Fitted
from osmee.responses.inverse_links import link_name
from osmee.results.tables.coefficients import Coefficients
from osmee.results.tables.term_table import TermRow, curve_tests, term_rows, wald_test

_HAVE_MAXIMA = ("maximum likelihood", "partial likelihood")


class _Extra(NamedTuple):
    """This is what the larger model adds: coefficients, whole splines, and the bends of lines."""

    coefficients: list[str]
    splines: list[TermRow]
    bends: list[TermRow]


def nested_test(first: Fitted, second: Fitted, llf_change: float) -> float:
    """Give the p-value of the smaller fit against the larger, or NaN if they are not nested.

    Two maxima of a likelihood have the likelihood ratio. Otherwise the extra terms are tested in
    the larger fit: its coefficients together by Wald's test, and each spline by its own test. If
    that makes k tests, Bonferroni's p-value is k times the smallest.
    """
    small, large = sorted((first, second), key=lambda each: len(each.estimate.fixed))
    if not _are_alike(small, large) or (extra := _extra(small, large)) is None or not any(extra):
        return np.nan
    if all(each.engine in _HAVE_MAXIMA and each.clusters is None for each in (small, large)):
        return float(stats.chi2.sf(2 * abs(llf_change), len(extra.coefficients)))
    tests = [curve_tests(large, row)[0][2] for row in extra.splines]
    tests += [curve_tests(large, row)[1][2] for row in extra.bends]
    if names := extra.coefficients:
        found = Coefficients(large)
        values, covariance = found.params[names], found.covariance.loc[names, names]
        tests.append(wald_test(values.to_numpy(), covariance.to_numpy(), large.df)[2])
    return min(len(tests) * min(tests), 1.0)


def _are_alike(small: Fitted, large: Fitted) -> bool:
    """Tell whether two fits differ in nothing but their terms."""

    def frame(fitted: Fitted) -> tuple[object, ...]:
        family, formula = fitted.estimate.family, fitted.setup.inputs.formula
        structure = [each.label for each in formula.random], formula.series, formula.response_error
        return family.name, link_name(family.link), family.parts, family.n_shapes, *structure

    latent = small.setup.inputs.formula.latent
    return (
        frame(small) == frame(large)
        and np.array_equal(np.sort(small.sample.offset), np.sort(large.sample.offset))
        and all(each in large.setup.inputs.formula.latent for each in latent)
        and (not latent or small.corrected == large.corrected)
    )


def _extra(small: Fitted, large: Fitted) -> _Extra | None:
    """Find what `large` adds to `small`, or give None if it does not contain it."""
    (lines, splines), (more_lines, more_splines) = _terms(small), _terms(large)
    if not splines.keys() <= more_splines.keys():
        return None
    added = {label: row for label, row in more_splines.items() if label not in splines}
    bends = []
    for line in (each for each in lines if each not in more_lines):
        row = added.pop(line, None) or added.pop(f"s({line})", None)
        if row is None or row.shape != "curve":
            return None
        bends.append(row)
    return _Extra([each for each in more_lines if each not in lines], [*added.values()], bends)


def _terms(fitted: Fitted) -> tuple[list[str], dict[str, TermRow]]:
    """Give the names of the linear coefficients, and the splines by their labels."""
    found = Coefficients(fitted)
    splines = {row.label: row for row in term_rows(fitted) if row.components is not None}
    return [*found.params.index[found.linear]], splines
