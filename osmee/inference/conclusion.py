"""From the iterations to an estimate with its covariance."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.inference.covariance import (
    error_model_derivatives,
    lambda_covariance,
    stacked_influences,
)
from osmee.inference.curvature import observed_information
from osmee.inference.estimate import Estimate, Moves
from osmee.inference.sandwich import Independent, larger_variance, score_variance
from osmee.inference.shape_tests import shape_test
from osmee.inference.smooth_tests import Tested, component_sds, standard_components
from osmee.quadrature.posterior import Influence
from osmee.responses.family import Family
from osmee.solver.iteration.newton import Iterate
from osmee.solver.iteration.objectives import Near
from osmee.solver.iteration.qgcv import Selection, select_iterate
from osmee.solver.iteration.runs import Solved
from osmee.solver.iteration.start import Start
from osmee.solver.passes.blocks import Blocks
from osmee.solver.passes.dispersion import overdispersed
from osmee.solver.passes.state import State, make_pass
from osmee.solver.problem import Influences, Problem
from osmee.solver.working_model import Solution


class FirstStage(NamedTuple):
    """This says how the error model's sampling error moves the rows of `problem`.

    That is the fitted problem, or a thinned one whose rows stand for all.
    """

    influences: Iterable[Influence]
    problem: Problem


class _Kept(NamedTuple):
    """This holds the working model at the kept iterate.

    It also has the score's (P, D) derivatives by the error model's directions.
    """

    state: State
    solution: Solution
    by_error_model: Array


class _Covariance(NamedTuple):
    """This holds a covariance, with the inverse information and the G that it was made from.

    With a sandwich, `score_variance` is its (P, P) middle.
    """

    matrix: Array
    bread: Array
    by_error_model: Array
    score_variance: Array | None = None


def conclude(
    solved: Solved,
    first_stage: FirstStage,
    tested: Sequence[Tested],
    chosen_lambdas: Array,
    units: Independent | Array | None = None,
) -> Estimate:
    """Keep one iterate, and add up its covariance.

    `tested` are the smooths' coefficients, and `chosen_lambdas` marks those that the data chose.
    With `units` the covariance is a sandwich over them, or around that (P, P) variance of the
    score.
    """
    problem, layout, path = solved.task.problem, solved.objective.layout, solved.path
    lines = _guarded_lines(solved) if units is None else np.zeros(0, int)
    needs_scores = units is not None or len(lines) > 0
    influences = list(first_stage.influences) if needs_scores else first_stage.influences
    directions = layout.influences or stacked_influences(first_stage.problem.posterior, influences)

    selection = select_iterate(solved)
    kept = _at_kept_iterate(solved, selection, directions, first_stage.problem)
    covariance = _given_lambdas(solved, kept, directions, influences, units)
    matrix = covariance.matrix
    if len(lines):
        moving = _moving(influences, directions)
        matrix = _with_guarded_lines(solved, kept, covariance, lines, first_stage.problem, moving)
    matrix = matrix + lambda_covariance(solved, kept.state, kept.solution, chosen_lambdas)

    state, solution = kept.state, kept.solution
    components = [standard_components(solution, each)[:, 0] for each in tested]
    sds = []
    if covariance.score_variance is not None:
        sds = component_sds(solution, tested, covariance.score_variance)
        components = [component / sd for component, sd in zip(components, sds, strict=True)]
    # Without noise the working model is exact enough for its last step to be worth taking.
    coef = solution.coef + solution.step * (path.converged and problem.posterior is None)
    size = layout.free.start
    return Estimate(
        fixed=coef[:size],
        covariance=((matrix + matrix.T) / 2)[:size, :size],
        random=layout.random(coef),
        gain=solution.gain[:, :, :size],
        conditional=solution.conditional,
        family=state.family,
        precisions=solution.precisions,
        penalised_edf=_penalised_edf(solution),
        edf=float(solution.edf.sum() - solution.held_edf.sum()),
        components=tuple(components),
        design_effects=tuple(sds),
        dispersion_se=_dispersion_se(problem, state, matrix[layout.free, layout.free]),
        converged=path.converged,
        history=_history(path.iterates, selection, solved.objective.joint),
        refine=solved.objective.blocks.rule.refine,
        boundary=_at_boundary(problem, path.state.mean, state.family.support),
        shape_tests=tuple(
            shape_test(each.contrasts, (solution.coef + solution.free_step)[at], matrix[at, at])
            for at, each in layout.constrained
        ),
        dependence=() if problem.dependence is None else problem.dependence.parameters,
        moves=_moves(kept, matrix, problem.noisiness) if directions else None,
    )


def _moves(kept: _Kept, covariance: Array, noisiness: float) -> Moves:
    """Find what the fit knows of the error model's directions, from the joint precision.

    Its cross block is G. Its last is I + G' B G, or I plus their information if they were fitted.
    A penalty S biases the coefficients b by about -covariance S b.
    """
    _, solution, by_error_model = kept
    layout, coef, size = solution.layout, solution.coef, by_error_model.shape[1]
    if layout.influences:
        fitted, information = coef[layout.moves], by_error_model[layout.moves]
    else:
        fitted, information = (
            np.zeros(size),
            by_error_model.T @ solution.covariance @ by_error_model,
        )
    conditional = np.linalg.inv(np.eye(size) + information)
    gain = -conditional @ by_error_model[: layout.free.start].T
    is_noisy = [owner.term is not None for owner in layout.owners]
    pull = layout.ridge(solution.precisions * is_noisy) * coef
    shrinkage = covariance[: layout.free.start, layout.design] @ pull[layout.design]
    return Moves(fitted, gain, conditional, shrinkage * noisiness)


def _penalised_edf(solution: Solution) -> Array:
    """Give each penalty's degrees of freedom, less what a curve's constraints take away."""
    layout, held = solution.layout, solution.held_edf
    edf = np.array([solution.edf[place].sum() for place in layout.penalties])
    for place, _ in layout.constrained:
        edf[layout.penalties_within(place)] -= held[place].sum()
    return edf


def _at_kept_iterate(
    solved: Solved, selection: Selection, directions: Influences, moved: Problem
) -> _Kept:
    """Build the working model at the kept iterate, or reuse the last pass if that serves.

    The `directions` move the rows of `moved`.
    """
    objective, path, layout = solved.objective, solved.path, solved.objective.layout
    state, solution, best = path.state, path.solution, path.iterates[selection.number]
    is_thinned = moved is not solved.task.problem
    in_pass = Influences() if is_thinned or layout.influences else directions
    if in_pass or best is not path.iterates[-1]:
        state = objective.evaluate(best.coef, best.family, Near(best.precisions, solution), in_pass)
        state = replace(state, excess=best.excess, working=state.working.scaled(1 / best.excess))
        working = (
            solution.working if objective.joint else state.working.without_extra(layout.n_fixed)
        )
        solution = Solution(working, layout, state.coef, best.precisions)
    if layout.influences:
        return _Kept(state, solution, solution.information[:, layout.moves])
    extended = state.working
    if directions and is_thinned:
        blocks = Blocks(moved, state.family, objective.blocks.rule)
        extended = make_pass(blocks, layout, state.coef, state.family, directions, None).working
        extended = extended.scaled(1 / state.excess)
    return _Kept(state, solution, error_model_derivatives(solution, extended))


def _given_lambdas(
    solved: Solved,
    kept: _Kept,
    directions: Influences,
    influences: Iterable[Influence],
    units: Independent | Array | None,
) -> _Covariance:
    """Compute the covariance of the coefficients, with the lambdas taken as known.

    With B the inverse of the penalised information, S the penalty and G the score's derivatives by
    the error model, this is B + B G G' B. As a sandwich it is B (Var(score) + S) B.

    If the error model's moves are among the coefficients, B holds G already. A sandwich counts them
    in Var(score), and so leaves their prior out of S.
    """
    objective, problem, layout = solved.objective, solved.task.problem, solved.objective.layout
    state, solution, by_error_model = kept
    bread, edf = solution.covariance, float(solution.edf.sum())
    if _needs_observed_information(solved, units):
        bread, by_error_model = observed_information(
            objective, state, solution, directions, by_error_model
        )
    if units is not None:
        middle = units
        if isinstance(units, Independent):
            moving = _moving(influences, directions)
            middle = score_variance(objective, state, solution, by_error_model, moving, units)
        assert not isinstance(middle, Independent)
        return _Covariance(_sandwich(solution, bread, middle), bread, by_error_model, middle)
    shifts = bread @ by_error_model * (not layout.influences)
    is_glm, factor = problem.posterior is None and not layout.penalties, 1.0
    if state.family.estimated and not (is_glm or layout.has_free):
        factor *= 1 + 2 / max(problem.nobs - edf - 2, 2)  # the variance of Student's t
    if _has_likelihood_scale(state.family):
        factor *= overdispersed(state, problem, edf, 1.0).excess / state.excess
    return _Covariance(factor * bread + shifts @ shifts.T, bread, by_error_model)


def _moving(influences: Iterable[Influence], directions: Influences) -> list[Influence]:
    """Drop the influences on predictors that are known exactly, which come first."""
    return list(influences)[-len(directions) :] if directions else []


def _sandwich(solution: Solution, bread: Array, middle: Array) -> Array:
    penalty = solution.ridge[: solution.layout.n_fixed].copy()
    penalty[solution.layout.moves] = 0
    return np.asarray(bread @ (middle + np.diag(penalty)) @ bread)


def _guarded_lines(solved: Solved) -> Array:
    """List the coefficients of the noisy lines, if the rows' own scores can check their variance.

    They cannot where rows are tied together by a block of random effects or by a series.
    """
    problem, layout = solved.task.problem, solved.objective.layout
    if not solved.task.settings.is_robust or layout.depth or problem.dependence is not None:
        return np.zeros(0, int)
    lines = [t.columns for t in problem.terms if t.inputs and t.null_space == t.columns]
    return np.r_[tuple(layout.in_each_predictor(lines))] if lines else np.zeros(0, int)


def _with_guarded_lines(
    solved: Solved,
    kept: _Kept,
    model: _Covariance,
    lines: Array,
    rows: Problem,
    influences: Sequence[Influence],
) -> Array:
    """Raise the variance V of some coefficients to the sandwich's, where that is the larger.

    A corrected slope rests on the errors' squares, whose variance the model gets right only for a
    normal error. The other coefficients follow by their regression on these, K = covariance V^-1.
    `rows` are those that the `influences` move, which may be a subsample that stands for all.
    """
    objective, (state, solution, _) = solved.objective.for_scoring(rows), kept
    subjects = rows.subjects if rows.n_units > 1 else None
    units = Independent(subjects)
    middle = score_variance(objective, state, solution, model.by_error_model, influences, units)
    among = np.ix_(lines, lines)
    own, empirical = model.matrix[among], _sandwich(solution, model.bread, middle)[among]
    if not (np.isfinite(own + empirical).all() and np.linalg.eigvalsh(own).min() > 0):
        return model.matrix
    follow = np.linalg.solve(own, model.matrix[lines])
    excess = solved.task.problem.noisiness * (larger_variance(own, empirical) - own)
    return np.asarray(model.matrix + follow.T @ excess @ follow)


def _has_likelihood_scale(family: Family) -> bool:
    """Tell whether a scale is fitted by likelihood for the sake of a shape, as a Tweedie's is.

    The coefficients' variance follows the response's, which Pearson's statistic estimates whatever
    the distribution. Under a long tail the likelihood's scale falls far short of that.
    """
    return family.dispersion_is_scale and family.estimates_shape and not family.needs_likelihood


def _needs_observed_information(solved: Solved, units: Independent | Array | None) -> bool:
    family, is_noisy = solved.task.family, solved.task.problem.posterior is not None
    if units is None:
        return family.needs_likelihood and (is_noisy or family.estimated or bool(family.parts))
    if not isinstance(units, Independent):
        return False
    # statsmodels' sandwich takes the observed information, and survey software the expected.
    return solved.objective.joint if is_noisy else units.strata is None


def _dispersion_se(problem: Problem, state: State, covariance: Array) -> float:
    """Give the dispersion's standard error, which is at least that of a normal variance.

    That floor also serves where the dispersion is at a bound.
    """
    if not (covariance.size and state.family.estimated):
        return 0.0
    family, shares = state.family, state.family.dispersion * state.scaled[0] / state.variance[0]
    variance = 0 if family.at_bounds[0] else covariance[0, 0]
    return float(max(2 / (problem.counts @ shares**2), variance) ** 0.5)


def _at_boundary(problem: Problem, mean: Array, support: tuple[float, float]) -> bool:
    typical = float(np.abs(problem.response).mean())
    return bool(min(mean.min() - support[0], support[1] - mean.max()) < 1e-6 * typical)


def _history(iterates: Sequence[Iterate], selection: Selection, joint: bool) -> dict[str, Array]:
    history = {
        "deviance": np.array([each.deviance for each in iterates]),
        "edf": np.array([each.edf for each in iterates]),
        "qgcv": selection.scores,
        "scale": np.array([each.family.reported_scale for each in iterates], float),
        "step": np.array([each.step for each in iterates]),
        "lambdas": np.array([each.precisions * each.family.scale for each in iterates]),
        "selected": np.arange(len(iterates)) == selection.number,
    }
    if joint:
        history["llf"] = np.array([each.llf for each in iterates])
    return history


def start_from(estimate: Estimate) -> Start:
    return Start(estimate.coef, estimate.family, estimate.precisions)
