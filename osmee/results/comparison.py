"""Several models side by side."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError
from osmee.common.runtime import numerics
from osmee.diagnostics.of_fits.convergence import fit_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.common_model import common_fits
from osmee.inference.predictive.means import log_likelihood
from osmee.results.gam_results import GAMResults
from osmee.results.tables.nesting import nested_test


def compare(*results: GAMResults) -> pd.DataFrame:
    """Compare models of one response on the same rows, and on the same model of x.

    A model's own `aic` also rewards whatever helps to predict x from the readings. So a model is
    refitted here if another one's covariates or noisy predictors tell more about its true values.
    The distribution of x is that of the first model that has the predictor.

    Parameters
    ----------
    *results : GAMResults
        Two or more.

    Returns
    -------
    pandas.DataFrame
        A row for each model, labelled by its formula: ``edf``, ``llf``, ``aic`` and ``bic``. If a
        model and the one above it are nested, ``p`` tests the smaller against the larger, and is
        otherwise NaN. They are nested if the larger has all the coefficients and splines of the
        smaller, by name, where a spline contains its straight line. The test is the F test for
        least squares, and the likelihood ratio for other plain fits. With a correction, a penalty
        or a robust covariance, it is that of the extra terms in the larger fit.

    Raises
    ------
    OsmeeError
        If the rows or the responses differ, or a family has no likelihood.
    """
    for number, given in enumerate(results, 1):
        if type(given).__module__.startswith("statsmodels"):
            raise OsmeeError(
                f"Model {number} is a statsmodels fit, which compare cannot refit. Fit the same "
                "formula with osmee.gam, which gives the same estimates."
            )
    if len(results) < 2 or not all(isinstance(each, GAMResults) for each in results):
        raise OsmeeError("compare takes two or more fitted models, as in compare(small, large).")
    fits, rows = [each._state for each in results], []
    for number, each in enumerate(fits, 1):
        if each.setup.inputs.survey is not None:
            raise OsmeeError(
                f"Model {number} has a sampling design, under which likelihoods cannot be "
                "compared. Test its terms with wald_test_terms() or smooth_tests()."
            )
        if each.estimate.dependence and np.isnan(results[number - 1].llf):
            raise OsmeeError(
                f"Model {number} has correlation=, which gives a likelihood only to a Gaussian fit "
                "without noise. Test its terms with wald_test_terms() or smooth_tests()."
            )
        if not each.estimate.family.has_likelihood:
            raise OsmeeError(
                f"Model {number} has the {each.estimate.family.name} family, which has no "
                "likelihood to compare. Test its terms with wald_test_terms() or smooth_tests()."
            )
    with numerics():
        for original, refit in zip(results, common_fits(fits), strict=True):
            estimate = original._state.estimate if refit is None else refit[1]
            llf = original.llf if refit is None else log_likelihood(*refit)
            count = replace(original._state, estimate=estimate).n_parameters
            rows.append(
                (estimate.edf, llf, 2 * count - 2 * llf, np.log(original.nobs) * count - 2 * llf)
            )
            warn(
                *(
                    ()
                    if refit is None
                    else fit_cautions(estimate, original._state.columns, "common")
                )
            )
    index = pd.Index([each.setup.inputs.formula.whole_text for each in fits], name="model")
    table = pd.DataFrame(rows, index, ["edf", "llf", "aic", "bic"])
    with numerics():
        return table.assign(p=[np.nan, *map(nested_test, fits, fits[1:], np.diff(table["llf"]))])
