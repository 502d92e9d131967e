"""Test a surface's interaction beside main effects that have curves of their own.

A surface's margins are coarse, and each shares its lambda with an interaction. So they miss part of
a main effect, and between correlated variables the products take that part up.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from osmee.bases import LEAST_K
from osmee.common.errors import OsmeeError
from osmee.data.design.survey import Clusters
from osmee.fitting.job import Job
from osmee.fitting.running.procedure import fit
from osmee.fitting.setup import Setup, placed
from osmee.inference.estimate import Estimate
from osmee.solver.settings import Settings

_MAIN_EFFECT_K = 16


def with_interaction_tests(
    setup: Setup,
    settings: Settings,
    clusters: Clusters | None,
    estimates: tuple[Estimate, Estimate],
) -> tuple[Estimate, Estimate]:
    """Give the estimate and the naive one the larger model's tests of interaction."""
    count = sum(each.is_spline for each in setup.columns.surfaces) * len(setup.class_prefixes)
    try:
        if not count or (larger := _with_main_effects(setup)) is None:
            return estimates
        lambdas = np.full(len(larger.penalties()), np.nan)
        settings = replace(settings, lambdas=lambdas, smoothing="reml", draws=None, tol=0.1)
        refits = fit(
            replace(Job.of(larger, settings, clusters), checks_family=False, is_final=False)
        )
    except OsmeeError:  # the data have no room for more, so the margins hold all that they show
        return estimates
    estimate, naive = (_taking(*pair, count) for pair in zip(estimates, refits, strict=True))
    return (naive, naive) if estimates[0] is estimates[1] else (estimate, naive)


def _taking(estimate: Estimate, refit: Estimate, surfaces: int) -> Estimate:
    """Take the tests of interaction from the larger model.

    The tests end with two for each surface, of which the second is of its interaction.
    """
    components, effects = [*estimate.components], [*estimate.design_effects]
    for at in range(-1, -2 * surfaces, -2):
        components[at] = refit.components[at]
        if effects:
            effects[at] = refit.design_effects[at]
    return replace(estimate, components=tuple(components), design_effects=tuple(effects))


def _with_main_effects(setup: Setup) -> Setup | None:
    """Add a curve for each wiggly margin, or return None if every one has a curve already."""
    formula, sample = setup.inputs.formula, setup.inputs.training
    smooths, sources = [*formula.smooths], [*range(len(formula.smooths))]
    for at, margin in enumerate(formula.smooths):
        alike = ((each.label, each.by) for each in smooths if each.is_curve and not each.powers)
        if margin.is_margin and not margin.powers and (margin.label, margin.by) not in alike:
            k = min(_MAIN_EFFECT_K, len(np.unique(sample.variables[at])) - 1)
            if k >= LEAST_K[margin.bs]:
                smooths.append(replace(margin, is_margin=False, k=k))
                sources.append(at)
    if len(smooths) == len(formula.smooths):
        return None
    inputs = replace(setup.inputs, formula=replace(formula, smooths=tuple(smooths)))
    # The rows are kept as they are, so that the first stage has the same covariates.
    variables, by = (tuple(each[at] for at in sources) for each in (sample.variables, sample.by))
    vars(inputs)["training"] = replace(sample, variables=variables, by=by)
    return placed(inputs, setup.error_model)
