"""The distribution of a true value, with no response."""

from __future__ import annotations

import sys
from collections import ChainMap
from typing import Any

import pandas as pd

from osmee.common.errors import OsmeeError, show
from osmee.common.runtime import numerics
from osmee.data.columns.names import PROVIDED
from osmee.data.design.survey import Survey
from osmee.data.roles import check_roles, refuse_constants
from osmee.data.training import NO_RESPONSE, learn_inputs
from osmee.diagnostics.of_data.screening import data_cautions
from osmee.diagnostics.of_errors.error_checks import error_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.subgroups import Described
from osmee.fitting.setup import learn_errors
from osmee.formula.parse import parse_formula
from osmee.responses import resolve_family
from osmee.results.true_distribution import DistributionResults


def distribution(
    term: str,
    data: Any,
    *,
    survey: Survey | None = None,
    readings: Any = None,
    validation: Any = None,
    subset: Any = None,
    original: bool = False,
) -> DistributionResults:
    """Estimate the distribution of a true value from its noisy readings, as for usual intake.

    Parameters
    ----------
    term : str
        One ``me()`` term, such as ``"me(day1, replicates=[day2])"``. Any covariates go in its
        ``given=``. It is code, so use only terms that you trust.
    data : pandas.DataFrame, polars.DataFrame, pyarrow.Table or mapping of arrays
    survey, readings, validation, subset
        As for `osmee.gam`.
    original : bool, default False
        For a term such as ``me(np.log(w), ...)``, whether to work in the units of w.

    Returns
    -------
    DistributionResults
        With ``quantiles()``, ``share()``, ``mean()``, ``std()`` and ``plot()``.

    Examples
    --------
    >>> import osmee
    >>> df = osmee.datasets.load_wage_union()
    >>> wages = osmee.distribution("me(wage, sigma_w=2)", df)
    >>> wages.std()[["estimate", "naive"]].round(1).to_numpy().tolist()
    [[4.7, 5.1]]
    """
    caller = sys._getframe(1)
    namespace = ChainMap(dict(caller.f_locals), caller.f_globals)
    advice = "Write one term, as in \"me(day1, replicates=[day2], given='age + sex')\"."
    if not isinstance(term, str) or "~" in term:
        raise OsmeeError(f"distribution() takes no response, but got {show(term)}. {advice}")
    with numerics():
        text = f"{NO_RESPONSE} ~ {term}"
        formula = parse_formula(text, lambda code: eval(code, {**PROVIDED, **namespace}))
        others = any(formula.linear) or formula.random or formula.offsets or formula.strata
        if others or len(formula.errors) != 1 or len(formula.smooths) != 1:
            raise OsmeeError(f"distribution() describes one me() term, not {term}. {advice}")
        (spec,) = formula.errors
        if spec.differential or (spec.instrument and not spec.reference):
            option = "differential=True" if spec.differential else "instrument="
            raise OsmeeError(
                f"{spec.label}: {option} needs a response. Fit a model, and use its distribution()."
            )
        arguments = dict.fromkeys(["offset", "exposure", "var_weights", "freq_weights"])
        family, tables = resolve_family("gaussian"), (validation, survey, subset, readings)
        inputs = learn_inputs(formula, family, data, namespace, arguments, "drop", *tables)
        check_roles(inputs)
        refuse_constants(inputs)
        warn(*data_cautions(inputs, []))
        model = learn_errors(inputs.formula, family, inputs.training)
        warn(*error_cautions(inputs, model))
    kept = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
    return DistributionResults(Described(inputs, model, 0, inputs.survey, kept), original)
