"""Tests of linear hypotheses and of whole terms, in the forms that statsmodels gives them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError
from statsmodels.stats.contrast import WaldTestResults

from osmee.common.errors import OsmeeError, listing, show
from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.tables.coefficients import Coefficients
from osmee.results.tables.term_table import curve_tests, term_rows, wald_test


def linear_test(
    fitted: Fitted, coefficients: Coefficients, name: str, hypothesis: Any, **options: Any
) -> Any:
    """Run statsmodels' test of this name on the coefficients and their covariance."""
    tester = coefficients.tester()
    # As in statsmodels, tests over G clusters have G - 1 degrees of freedom.
    tester.df_resid = (fitted.clusters and fitted.clusters.domain_df) or fitted.df_resid
    try:
        return getattr(tester, name)(hypothesis, **options)
    except (PatsyError, ValueError) as error:
        raise OsmeeError(
            f"The hypothesis {show(hypothesis)} cannot be tested: {error}\n"
            f"The coefficients are {listing(coefficients.params.index)}."
        ) from error


def term_tests(fitted: Fitted, coefficients: Coefficients, skip_single: bool) -> WaldTestResults:
    """Test each linear term by Wald's test over its columns, and each spline for flatness."""
    linear, columns = fitted.setup.inputs.linear, fitted.columns
    terms = [linear.term_names[row] or "Intercept" for row in columns.kept]
    terms += [
        curve.label * (not curve.is_spline)
        for curve in columns.smooths
        for _ in np.r_[curve.columns]
    ]
    owners, rows = np.array(terms * len(fitted.setup.class_prefixes)), {}
    values, covariance = coefficients.params.to_numpy(), coefficients.covariance.to_numpy()
    for term in filter(None, dict.fromkeys(terms)):
        places = np.flatnonzero(owners == term)
        if len(places) > skip_single:
            chi2, rank, p = wald_test(values[places], covariance[np.ix_(places, places)], fitted.df)
            rows[term] = chi2, p, rank
    for row in (each for each in term_rows(fitted) if each.components is not None):
        chi2, df, p_value = curve_tests(fitted, row)[0]
        rows[row.label] = chi2, p_value, df

    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"])
    if fitted.df == np.inf:
        return WaldTestResults(None, "chi2", None, table=table)
    table = table.assign(statistic=table["statistic"] / table["df_constraint"], df_denom=fitted.df)
    return WaldTestResults(None, "F", None, table=table)
