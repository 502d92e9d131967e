"""Every pair of features that cannot be used together. docs/limits.md prints this table.

Whoever reads a term, a model or a call names the features that it has, and asks `refuse_pairs`.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

from osmee.common.errors import OsmeeError

#: By name, whether each feature is present. Text says that it is, and how the user wrote it.
Features = Mapping[str, object]


class Refusal(NamedTuple):
    """This rule says that none of `these` goes with any of `those`.

    The `advice` gives the reason and the way out.
    """

    these: tuple[str, ...]
    those: tuple[str, ...]
    advice: str


def _refusal(these: str, those: str, advice: str) -> Refusal:
    return Refusal(tuple(these.split(" | ")), tuple(those.split(" | ")), advice)


_ERRORS = 'error="berkson" | error="multiplicative"'
_OF_A_TERM = [
    _refusal(
        'error="berkson"',
        "reliability= | replicates= | truth= | lod= | upper= | missing=",
        "An assigned value is no measurement: the true value scatters around it. Give sigma_w "
        "alone.",
    ),
    _refusal(
        'error="berkson"',
        "x_dist= | given= | spread= | cv= | error_dist=",
        "The true value is normal around the assigned one, whatever the covariates. Give sigma_w "
        "alone.",
    ),
    _refusal(
        'error="multiplicative"',
        "cv=",
        "Each makes the error grow with x. Keep cv= for a normal error, or error= for a lognormal.",
    ),
    _refusal(
        "reference= | instrument=",
        f"{_ERRORS} | x_dist= | group= | cv= | error_dist= | lod= | upper= | missing= | spread= | "
        "selected=",
        "The true value is predicted by a regression, which has no use for it. Drop it. For a "
        "skewed reading, take logs.",
    ),
    _refusal(
        "reliability=",
        "cv= | lod= | upper=",
        "A share of the readings' variance does not fix the size of such an error. State sigma_w "
        "instead.",
    ),
    _refusal(
        "items=",
        f"cv= | lod= | upper= | selected= | group= | time= | occasion= | {_ERRORS} | "
        'error="episodic"',
        "The items give one additive error to each row's score. Drop the option, or state sigma_w.",
    ),
    _refusal(
        "selected=",
        f"reliability= | replicates= | truth= | group= | lod= | upper= | missing= | {_ERRORS}",
        "A cut needs one reading in each row. State its error as sigma_w or cv.",
    ),
    _refusal(
        "an asymmetric error bar",
        f"cv= | {_ERRORS} | error_dist= | group= | lod= | upper= | selected=",
        "Its two sides are the whole model of the error. Drop the option, or give one SD.",
    ),
    _refusal(
        "a stated distribution of x",
        "a spread that varies",
        "x_dist= fixes the SD of x, so spread= cannot change it. Keep one of them.",
    ),
    _refusal(
        "differential=True",
        "group= | missing= | lod= | upper=",
        "It needs one measured reading in each row. Drop the option.",
    ),
    _refusal(
        "time= | occasion=",
        'error="berkson" | reference= | instrument= | lod= | upper= | selected= | '
        "differential=True | an asymmetric error bar",
        "They are fitted to measured readings of x by a linear mixed model. Drop the other option.",
    ),
    _refusal(
        "time=",
        "truth= | x_dist= | error_dist= | cv= | spread= | sigma_w_se=",
        "Paths and errors are taken as normal. Drop the option. For skewed readings, take logs or "
        'use error="multiplicative".',
    ),
    _refusal(
        'error="episodic"',
        "sigma_w= | reliability= | truth= | reference= | instrument= | cv= | error_dist= | "
        "x_dist= | lod= | upper= | selected= | time= | occasion=",
        "The two-part model learns all of its error from plain repeats. Drop the option.",
    ),
    _refusal(
        "a response's replicates=",
        "a response's sigma_w= | a response's lod=",
        "The repeats give the error its size, and must be measured. Keep one of the two.",
    ),
    _refusal(
        "a response's cv=",
        "a response's lod=",
        "The error at a limit would rest on a value that is not known. State sigma_w instead.",
    ),
]
_OF_A_MODEL = [
    _refusal(
        "differential=True",
        "a noisy term without truth= | re() | validation=",
        "It rests on this study's own validated rows, as independent and exact. Drop one of the "
        'two. For clustered rows, use fit(cov_type="cluster").',
    ),
    _refusal(
        "readings= | time= | occasion=",
        "validation=",
        "The error is learned from this study's own visits. State sigma_w from the outside study.",
    ),
    _refusal(
        "time=",
        "a second noisy term | freq_weights=",
        "One path is fitted to each subject's own readings. Enter other readings as exact, and "
        "give each subject its own rows.",
    ),
    _refusal(
        "validation=",
        "the true classes of mc()",
        "Count the outside study's rates, and state them as sensitivity= and specificity=, or as "
        "matrix=.",
    ),
    _refusal(
        "group=",
        "a second group= column | a noisy term without group= beside mc()",
        "These true values are modelled together. Give the terms the same group=.",
    ),
    _refusal(
        "error_corr=",
        "terms of different kinds",
        "Both must be Berkson's or neither, both by subject or neither, and neither selected=. "
        "Remove the pair.",
    ),
    _refusal(
        "error_corr= by row",
        "validation=",
        "The outside study has no such column. State one number.",
    ),
    _refusal(
        "error_corr= by row | error_corr= with the response",
        "an error that is learned, grows with x or is shared by rows",
        "Each row needs one reading with a stated sigma_w. Drop the pair, or the term's other "
        "options.",
    ),
    _refusal(
        "error_corr= with the response",
        "an error that is not plainly normal | a link other than the identity",
        "The response is adjusted by a linear regression on a measured, normal error. Drop the "
        "pair, or the other option.",
    ),
    _refusal(
        "me() as the response",
        "a family other than gaussian",
        "Drop me() on the left, or model a transform of the response.",
    ),
    _refusal(
        "mc() as the response",
        "a family other than binomial | var_weights=",
        'A misclassified response needs family="binomial", with one trial in each row.',
    ),
    _refusal(
        "a Cox model",
        "exposure= | var_weights=",
        "Follow-up goes in Surv(), repeated rows in freq_weights=, and sampling weights in "
        "survey=osmee.Survey(weights=...).",
    ),
    _refusal(
        "matched sets",
        "survey= | freq_weights= | group=",
        "A set needs one unweighted row for each person. Put repeat readings in replicates=.",
    ),
    _refusal("an ordinal response | a multinomial response", "var_weights=", "Use freq_weights=."),
    _refusal(
        "a multinomial response",
        "an offset",
        "Each class has its own linear predictor. Use the variable as an ordinary term.",
    ),
    _refusal(
        "zeros= | dispersion=",
        "re() | correlation= | differential=True | me() as the response",
        "Each row needs a likelihood of its own, for a response that is exact. Drop one of the "
        'two. For clustered rows, use fit(cov_type="cluster").',
    ),
    _refusal(
        "zeros=", "var_weights=", "Use exposure= for a rate, or freq_weights= for repeated rows."
    ),
    _refusal("survey=", "freq_weights=", "Give each sampled unit its own row."),
    _refusal(
        "survey=",
        "re()",
        "That would need a weight for each level. Drop it: the design's psu= allows for "
        "clustering.",
    ),
    _refusal(
        "correlation=",
        "a censored or heavy-tailed response | an ordinal response | a multinomial response | "
        "a Cox model | matched sets | group= | differential=True | survey= | freq_weights=",
        "A series needs one residual in each row. For independent clusters of rows, use "
        'fit(cov_type="cluster") or re().',
    ),
]
_OF_A_CALL = [
    _refusal(
        'method="likelihood"',
        "a family with no likelihood | correlation=",
        'These state only two moments. Use method="pql".',
    ),
    _refusal(
        "correlation=",
        "rows that follow subjects until an event",
        "Such rows need the likelihood, which a correlation does not have. Drop correlation=.",
    ),
    _refusal(
        'smoothing="gcv" | smoothing="cv"',
        "a censored or heavy-tailed response | a Cox model | matched sets | zeros= | dispersion=",
        'These score residuals, which do not suit it. Use smoothing="reml", or fix the lambdas.',
    ),
    _refusal(
        'smoothing="cv"',
        "correlation=",
        'It holds out single rows, which their neighbours predict. Use smoothing="reml".',
    ),
    _refusal(
        "cov_type=",
        "survey=",
        "The standard errors are design-based already. Drop it, and give any clusters as psu=.",
    ),
    _refusal(
        "cov_type=",
        "random effects that the likelihood integrates out",
        "Drop one of the two, or use bootstrap().",
    ),
    _refusal(
        'cov_type="HC2" or "HC3"',
        "re() | group= | correlation= | a Cox model | matched sets | an ordinal response | "
        "a multinomial response | zeros= | dispersion= | differential=True | scale=",
        'They need one independent residual and one leverage in each row. Use cov_type="HC1".',
    ),
    _refusal("bootstrap()", "replicate weights", "It is not needed: they resample already."),
    _refusal(
        "bootstrap()",
        "matched sets",
        'For robust standard errors, fit with cov_type="cluster" and the sets as the groups.',
    ),
    _refusal(
        "sensitivity()",
        'truth= | reference= | instrument= | error="episodic"',
        "The data fix that error model. Use bootstrap() for its uncertainty.",
    ),
    _refusal(
        'method="calibration"',
        "mc() | differential=True | error_corr= with the response | scale=",
        "Putting a prediction in place of x does not correct these. Use the default method.",
    ),
    _refusal(
        "robustness()",
        'method="calibration" | differential=True',
        "That fit has no other models of its error. Call it on a default fit.",
    ),
    _refusal(
        "scenario() | effect() | mediation()",
        "matched sets",
        "They have no mean response. Use smooth(ref=..., exp=True) for odds ratios.",
    ),
    _refusal(
        "get_risk()",
        "re()",
        "Its interval leaves out the random effects. Use predict_survival() for the estimate "
        'alone, or fit with cov_type="cluster" in place of re().',
    ),
    _refusal(
        "mediation()",
        "a noisy treatment | mc()",
        "The mediator is regressed on an exact treatment, and on no unknown class. For the total "
        "effect, use effect() on a model without the mediator.",
    ),
    _refusal(
        "get_margeff()",
        "zeros= | dispersion=",
        "A column may be in several linear predictors. Use effect(), which changes it in all.",
    ),
    _refusal(
        "get_margeff()",
        "a Cox model | matched sets",
        "There is no mean response. Use smooth(ref=..., exp=True) for ratios, or "
        "predict_survival().",
    ),
]
REFUSALS = [*_OF_A_TERM, *_OF_A_MODEL, *_OF_A_CALL]


def refuse_pairs(features: Features, label: str = "") -> None:
    """Raise an error if any two features cannot be used together.

    `label` names the term that has these features, if one does.
    """
    for these, those, advice in REFUSALS:
        for pair in product(filter(features.get, these), filter(features.get, those)):
            first, second = (
                wording if isinstance(wording := features[name], str) else name for name in pair
            )
            text = f"{first} cannot be joined with {second}. {advice}"
            raise OsmeeError(f"{label}: {text}" if label else text)
