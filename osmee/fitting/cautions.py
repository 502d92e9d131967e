"""Reasons not to trust a fit, in the model's own names."""

from __future__ import annotations

import numpy as np

from osmee._arrays import Array
from osmee._errors import listing
from osmee.design import Columns, Sample, is_nested
from osmee.engine import Estimate
from osmee.formula import Formula
from osmee.latent import ErrorModel, lost_within_levels

#: On the link scale, per SD of a column: no finite effect is this uncertain.
_RUNAWAY_SE = 15
_MOST_LOST = 0.1


def fit_cautions(estimate: Estimate, columns: Columns, name: str) -> list[str]:
    cautions = list(estimate.cautions)
    if runaway := _separated(estimate, columns):
        cautions.append(
            f"Perfect separation: {listing(runaway)} predict some responses exactly, so the "
            "estimates run towards infinity and their standard errors mean nothing. Merge sparse "
            "levels, or drop the term."
        )
    if not estimate.converged and estimate.cautions:
        cautions[0] += " The fit was stopped before it converged."
    elif not estimate.converged:
        steps = estimate.history["step"]
        last = f" (the last step was {steps[-1]:.2g} standard errors)" if len(steps) else ""
        cautions.append(
            f"The {name} fit did not converge in {len(steps)} iterations{last}. Raise maxiter, "
            "or see plot_diagnostics(). A wrong family or link, or too large a sigma_w, can be "
            "the cause."
        )
    return cautions


def random_effect_cautions(formula: Formula, columns: Columns, biases: Array) -> tuple[str, ...]:
    """`biases` is `mode_biases`, with a row for each linear predictor."""
    terms = [*columns.dense, *columns.block]
    own = biases.max(axis=0)[biases.shape[1] - len(terms) :]
    if own.sum() < 1:
        return ()
    return (
        f"{formula.random[terms[int(own.argmax())]].label} has few rows for each level, and the "
        "likelihood engine cannot integrate it out in this model. That flattens the corrected "
        f'curves, by about {own.sum():.1f} standard errors. Use method="pql".',
    )


def clustering_cautions(formula: Formula, sample: Sample, model: ErrorModel) -> list[str]:
    """Random intercepts leave a curve to the contrasts within their levels."""
    groupings = [
        (term.group, codes)
        for term, codes in zip(formula.random, sample.groups, strict=True)
        if term.slope is None
    ]
    cautions = []
    data = model.calibrated(sample.readings, sample.counts)[0] if groupings else []
    for spec, own in zip(formula.errors, data, strict=False):
        if spec.group is not None or spec.error == "berkson" or not own.sd.any():
            continue
        for name, codes in groupings:
            # One reading for a whole level draws another warning.
            lost = (
                0 if is_nested(codes, own.value) else lost_within_levels(own, sample.counts, codes)
            )
            if lost > _MOST_LOST:
                cautions.append(
                    f"{spec.label}: true values cluster within {name}, which their law ignores, so "
                    f"beside re({name}) the curve is up to {lost:.0%} too flat. Make a column of "
                    f"the mean {spec.reading} in the other rows of each row's {name}, and list it "
                    "in given= with the exact covariates."
                )
    return cautions


def _separated(estimate: Estimate, columns: Columns) -> list[str]:
    if not estimate.boundary:
        return []
    size = estimate.family.n_predictors * columns.width
    variances = estimate.covariance.diagonal()[:size].reshape(-1, columns.width).max(axis=0)
    values = np.abs(estimate.fixed[:size]).reshape(-1, columns.width).max(axis=0)
    wild = (variances > _RUNAWAY_SE**2 * estimate.family.scale) | (values > 100)
    names = [columns.names[j] for j in np.flatnonzero(wild[: len(columns.kept)])]
    names += [c.label for c in columns.curves if c.free and wild[c.columns.start]]
    return [name for name in names if name != "Intercept"] or names
