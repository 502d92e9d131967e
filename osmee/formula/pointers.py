"""Other packages' spellings, and what to write here in their place."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from osmee.common.errors import OsmeeError, suggest

_SURFACE = "For a smooth of two variables write te(a, b), whose summary tests their interaction."
_NATURAL = "Write s(x) for a smooth, or cr(x, df=4, constraints='center') for a fixed spline."
_SHRUNK = 'Use bs="tp" or bs="cr". The summary tests whether a curve is flat.'
FUNCTION_POINTERS = {
    "cbind": "For a binomial response write successes + failures ~ ...",
    "factor": "For a factor write C(x).",
    "as.factor": "For a factor write C(x).",
    "poly": 'Write s(x, bs="poly", degree=2), or the same options in me().',
    "ns": _NATURAL,
    "rcs": _NATURAL,
    "Surv": "Surv(time, event) stands alone, left of ~.",
    "strata": "strata(g) is a term of its own, in a model of Surv(time, event) or matched sets.",
    "cluster": 'For robust errors use fit(cov_type="cluster", cov_kwds={"groups": "id"}).',
    "frailty": "For a normal frailty write re(id).",
    "tt": "For an effect that changes with time, split the rows and use Surv(entry, exit, event).",
    "mi": "Write me(x, sigma_w, missing='keep').",
    **dict.fromkeys(("ti", "t2"), _SURFACE),
    **{name: f"Write np.{name}(x)." for name in ("log", "exp", "sqrt", "log10", "log2", "log1p")},
}
BASIS_POINTERS = {
    "re": "For random effects write re(id), or re(id, slope=t).",
    "fs": "For a random curve at each level write s(x, by=g, random=True).",
    "mpi": 'Write shape="increasing".',
    "mpd": 'Write shape="decreasing".',
    "cx": 'Write shape="convex".',
    "cv": 'Write shape="concave".',
    "cp": 'For a cyclic smooth write s(x, bs="cc", period=24).',
    "ts": _SHRUNK,
    "cs": _SHRUNK,
}
OPTION_POINTERS = {
    "sp": 'To fix lambda use fit(smoothing={"s(x)": 0.5}).',
    "lam": 'To fix lambda use fit(smoothing={"s(x)": 0.5}).',
    "knots": 'Knots are at quantiles of the data. For a cycle write bs="cc" with period=.',
    "constraints": 'Write shape="increasing", "decreasing", "convex" or "concave".',
    "df": "The dimension is k=.",
    "n_splines": "The dimension is k=.",
    "gr": "For one true value in each subject write me(x, ..., group=id).",
    "sdx": "The error SD is sigma_w= in me().",
}
ARGUMENTS = {
    "weights": (
        "Give gam() var_weights= for precisions or binomial trials, as weights= means in R, or "
        "freq_weights= for repeated rows. Sampling weights go in survey=osmee.Survey(weights=...)."
    ),
    "sample_weight": "Give gam() var_weights= for precisions, or freq_weights= for repeated rows.",
    "method": 'The engine is fit(method=...), and REML is fit(smoothing="reml"), the default.',
    "groups": "For random effects write re(id) in the formula.",
    "random": "For random effects write re(id) in the formula.",
    "link": "Give a statsmodels family with that link, as family=sm.families.Gamma(link).",
    "design": "Give gam() survey=osmee.Survey(weights=..., strata=..., psu=...).",
    "cov_type": "It is an argument of fit().",
    "ties": "Tied times always follow Efron's rule.",
    "strata": "Write strata(g) in the formula, or for a sample survey=osmee.Survey(strata=...).",
    "rho": 'Give gam() correlation=osmee.AR1("time", rho=0.5).',
    "cov_struct": 'Give gam() correlation=osmee.AR1("time", groups="id"), or write re(id).',
    "sp": OPTION_POINTERS["sp"],
}


class UnknownArgumentError(OsmeeError, TypeError):
    """An argument is unknown. It is a TypeError too, since programs may be catching that."""


def refuse_arguments(function: Callable[..., Any], others: Mapping[str, Any]) -> None:
    known = [name for name in inspect.signature(function).parameters if name != "others"]
    for name in others:
        advice = f" {ARGUMENTS[name]}" if name in ARGUMENTS else suggest(name, known)
        raise UnknownArgumentError(
            f"{function.__name__.replace('from_formula', 'gam')}() has no argument {name}=.{advice}"
        )


def second_variable_advice(kind: str) -> str:
    return {"s": _SURFACE, "re": "For a random slope write re(id, slope=t)."}.get(kind, "")
