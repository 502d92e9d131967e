"""From the iterations to an estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from osmee._arrays import Array, matrix_root
from osmee.inference.covariance import error_model_pull, smoothing_covariance, stacked_influences
from osmee.inference.curvature import observed_information
from osmee.inference.estimate import Estimate
from osmee.inference.sandwich import Independent, score_variance
from osmee.inference.smooth_tests import Tested, component_sds, standard_components
from osmee.quadrature.posterior import Influence
from osmee.solver.blocks import Blocks
from osmee.solver.moments import Influences
from osmee.solver.newton import Iterate, Start, Trajectory
from osmee.solver.objectives import Near
from osmee.solver.problem import Problem
from osmee.solver.stages import Stages
from osmee.solver.state import State, make_pass
from osmee.solver.working_model import Solution


def conclude(
    stages: Stages,
    path: Trajectory,
    influences: Iterable[Influence],
    tested: Sequence[Tested],
    chosen_lambdas: Array,
    units: Independent | None = None,
    thinned: Problem | None = None,
) -> Estimate:
    """Select an iterate, and work out its uncertainty.

    `tested` are the smooths' coefficients; `chosen_lambdas` marks those that the data chose. With
    `units` the covariance is a sandwich over them. If there is a `thinned` problem, whose rows
    stand for all, the `influences` are its.
    """
    problem, objective, layout = stages.problem, stages.objective, stages.objective.layout
    iterates = path.iterates
    scores = qgcv_scores(problem, iterates)
    chosen = len(iterates) - 1
    smoothed = problem.posterior is not None and bool(problem.penalties) and not objective.joint
    if (smoothed and stages.selects) or not (path.converged or objective.joint):
        chosen = int(np.argmin(scores))
    solution, state, extended = path.solution, path.state, None
    influences = influences if units is None else list(influences)
    stacked = stacked_influences(thinned or problem, influences)
    own = Influences() if thinned else stacked
    if own or chosen < len(iterates) - 1:
        best = iterates[chosen]
        state = objective.evaluate(best.coef, best.family, Near(best.precisions, solution), own)
        state, extended = replace(state, excess=best.excess), state.working.scaled(1 / best.excess)
        working = extended.without_extra(layout.n_fixed)
        if objective.joint:
            working = path.solution.working
        solution = Solution(working, layout, state.coef, best.precisions)

    family, edf, pull = state.family, float(solution.edf.sum()), np.zeros((layout.n_fixed, 0))
    covariance, noisy = solution.covariance, problem.posterior is not None
    if stacked and thinned:
        blocks = Blocks(thinned, family, stages.blocks.rule)
        extended = make_pass(blocks, layout, state.coef, family, stacked, None).working
        extended = extended.scaled(1 / state.excess)
    if stacked and extended is not None:
        pull = error_model_pull(solution, extended)
    if units is None:
        observed = not family.has_moments and (noisy or objective.solves_family)
    else:  # statsmodels takes the observed information, and survey software the expected
        observed = objective.joint if noisy else units.strata is None
    if observed:
        covariance, pull = observed_information(objective, state, solution, stacked, pull)
    response = covariance @ pull
    root = None
    if units is not None:
        moves = list(influences)[::-1][: pull.shape[1]][::-1]  # those of exact values are first
        variance = score_variance(objective, state, pull, moves, units, edf)
        root, ridge = matrix_root(variance, balanced=True), solution.ridge[: layout.n_fixed]
        covariance = covariance @ (variance + np.diag(ridge)) @ covariance
    elif (noisy or len(layout.penalties)) and family.estimated and not objective.solves_family:
        covariance = covariance * (1 + 2 / max(problem.nobs - edf - 2, 2))  # as for Student's t
    if len(layout.penalties):
        priors = objective.wiggles(state)
        for penalty in map(int, np.flatnonzero(chosen_lambdas)):
            covariance = covariance + smoothing_covariance(solution, penalty, priors.get(penalty))
            covariance = covariance + objective.variance_covariance(
                path.raw, solution, int(penalty)
            )
    if units is None:
        covariance = covariance + response @ response.T
    components = [standard_components(solution, at)[:, 0] for at in tested]
    spreads = [] if root is None else [component_sds(solution, at, root) for at in tested]
    for component, spread in zip(components, spreads, strict=False):
        component /= spread
    size, coef = layout.free.start, solution.coef
    if path.converged and problem.posterior is None:
        coef = coef + solution.step
    return Estimate(
        fixed=coef[:size],
        covariance=((covariance + covariance.T) / 2)[:size, :size],
        random=layout.random(coef),
        gain=solution.gain[:, :, :size],
        conditional=solution.conditional,
        family=family,
        precisions=solution.precisions,
        penalised_edf=np.array([solution.edf[place].sum() for place in layout.penalties]),
        edf=edf,
        components=tuple(components),
        design_effects=tuple(spreads),
        dispersion_se=_dispersion_se(problem, state, covariance[layout.free, layout.free]),
        converged=path.converged,
        history=_history(iterates, scores, chosen, objective.joint),
        refine=stages.blocks.rule.refine,
        boundary=_at_boundary(problem, path.state.mean, family.support),
    )


def qgcv_scores(problem: Problem, iterates: Sequence[Iterate]) -> Array:
    """Equation 15, with every deviance taken at the last iterate's shape."""
    nobs = problem.nobs
    deviances = [
        each.deviance if each.mean is None else problem.deviance(iterates[-1].family, each.mean)
        for each in iterates
    ]
    edf = np.array([each.edf for each in iterates])
    return nobs * np.array(deviances) / np.maximum(nobs - edf, 1e-3) ** 2


def _dispersion_se(problem: Problem, state: State, covariance: Array) -> float:
    """At least that of a normal variance, which also serves where the dispersion is at a bound."""
    if not covariance.size:
        return 0.0
    family, shares = state.family, state.family.dispersion * state.scaled[0] / state.variance[0]
    pinned = family.with_free(family.free - 1e-6).free[0] > family.free[0] - 1e-9
    return float(max(2 / (problem.counts @ shares**2), covariance[0, 0] * (not pinned)) ** 0.5)


def _at_boundary(problem: Problem, mean: Array, support: tuple[float, float]) -> bool:
    typical = float(np.abs(problem.response).mean())
    return bool(min(mean.min() - support[0], support[1] - mean.max()) < 1e-6 * typical)


def _history(
    iterates: Sequence[Iterate], scores: Array, chosen: int, joint: bool
) -> dict[str, Array]:
    def column(value: Callable[[Iterate], float]) -> Array:
        return np.array([value(each) for each in iterates], float)

    history = {
        "deviance": column(lambda each: each.deviance),
        "edf": column(lambda each: each.edf),
        "qgcv": scores,
        "scale": column(lambda each: each.family.reported_scale),
        "step": column(lambda each: each.step),
        "lambdas": np.array([each.precisions * each.family.scale for each in iterates]),
        "selected": np.arange(len(iterates)) == chosen,
    }
    if joint:
        history["llf"] = column(lambda each: each.llf)
    return history


def start_from(estimate: Estimate) -> Start:
    return Start(estimate.coef, estimate.family, estimate.precisions)
