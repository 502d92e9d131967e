"""Check a fit against its family.

The likelihood engine reads the curve from the whole shape of y given w. If the family has the
wrong shape, it bends the curve to make up the difference. The two-moment fit does not, so the
checks start from that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from osmee.common.arrays import Array
from osmee.formula.specs import Formula
from osmee.responses.families.counts import NegativeBinomial, Poisson
from osmee.responses.families.measured import MeasuredGaussian
from osmee.responses.family import Family
from osmee.solver.iteration.newton import Trajectory
from osmee.solver.iteration.objectives import Likelihood, Near, QuasiLikelihood
from osmee.solver.iteration.runs import Solved, Task
from osmee.solver.iteration.stages import solve
from osmee.solver.working_model import Solution
from osmee.terms.term_columns import Columns

#: The least log Bayes factor that marks a negative binomial as the better family.
_LEAST_LOG_BAYES_FACTOR = 2.0
#: Past this many rows the curve is known well enough for Pearson's statistic to stand alone.
_MOST_ROWS_TO_REFIT = 10_000
_Z = 3.0
#: The least share of the variance that is worth a warning.
_MATERIAL = 0.1


def option_cautions(family: object) -> list[str]:
    """Warn of any option of the caller's family object that is not kept."""
    message = (
        "Tweedie(eql=True) asks for an approximate likelihood, but llf and aic use the exact one. "
        "The estimates are the same. Drop eql=."
    )
    return [message] * bool(getattr(family, "eql", False))


def family_cautions(solved: Solved) -> tuple[str, ...]:
    cautions = _wrong_spread(solved)
    if not cautions and (disagreement := _disagreement(solved)):
        cautions.append(
            f"The likelihood fit {disagreement}, so the {solved.task.family.name} family, sigma_w "
            "or the distribution of x is in doubt. A response that is skewed, heavy-tailed, "
            "overdispersed or of unequal spread gives this engine a falsely wiggly curve. Use "
            'method="pql", or try another family.'
        )
    if not (solved.is_accurate or cautions):
        cautions.append(
            "The likelihood is too sharp to integrate accurately, even with the most nodes. "
            + (
                "The error explains nearly all the scatter somewhere, so simplify dispersion=."
                if solved.task.family.parts
                else 'Use method="pql", which does not need to.'
            )
        )
    return tuple(cautions)


def mode_biases(solved: Solved) -> Array:
    """Estimate, for each penalty, by how many standard errors a noisy slope is too flat.

    The bias arises because the penalty's coefficients, at their modes, absorb some of the scatter
    of y.
    """
    problem, objective, posterior = (
        solved.task.problem,
        solved.objective,
        solved.task.problem.posterior,
    )
    edf = np.zeros(len(objective.layout.penalties))
    if (
        posterior is None
        or (problem.subjects is None and solved.path.state.family.is_one_draw(problem.precision))
        or not isinstance(objective, Likelihood)
    ):
        return edf
    for penalty in objective.at_modes:
        edf[penalty] = solved.path.solution.edf[objective.layout.penalties[penalty]].sum()
    return np.asarray(2 * posterior.unknown_share * edf / problem.n_units**0.5)


def _disagreement(solved: Solved) -> str:
    """Say how a likelihood fit disagrees with the mean of y, if it does.

    Under the right family it nearly solves the moment equations, which gives a score test.
    """
    if solved.is_too_rough:
        return "is much rougher than the mean of the response supports"
    if solved.moment_path is None:
        return ""
    objective = QuasiLikelihood(solved.objective.blocks, solved.task.family)
    coef = solved.path.end.laid_out(objective.layout).coef
    state = objective.adjust(
        objective.evaluate(coef, solved.path.state.family, Near(solved.path.solution.precisions)),
        solved.path.solution.edf,
    )[0]
    solution = Solution(state.working, objective.layout, coef, solved.path.solution.precisions)
    p_value = stats.chi2.sf(solution.step_size**2, solution.edf.sum())
    return "does not reproduce the mean of the response" if p_value < 0.001 else ""


def _wrong_spread(solved: Solved) -> list[str]:
    problem, family, moments = (
        solved.task.problem,
        solved.task.family,
        solved.moment_path or solved.path,
    )
    is_exact = problem.posterior is None and not family.parts
    if is_exact or family.main.estimated or family.is_one_draw(problem.precision):
        return []
    if problem.is_binary:
        return []
    state, likelihood = moments.state, solved.moment_path is not None
    counts, free = problem.counts, problem.nobs - moments.solution.edf.sum()
    residual, known = state.own_scatter(problem)
    squares = residual**2 / (known + family.dispersion * state.scaled[0]) * (problem.nobs / free)
    ratio = float(counts @ squares / problem.nobs)
    z = (ratio - 1) / np.sqrt(max(counts @ (squares - ratio) ** 2, 2 * problem.nobs)) * problem.nobs
    counted = isinstance(family, Poisson | NegativeBinomial)
    over = z > _Z and ratio > 1 + 2 * _MATERIAL
    suspect = over or (likelihood and z > 1 and ratio > 1.03)
    if counted and suspect and problem.n_rows <= _MOST_ROWS_TO_REFIT and not problem.dependence:
        own = solved if likelihood else solve(_by_likelihood(solved.task), solved.path.end)
        # A fit that has run off into spikes has no evidence to compare, so cannot clear the family.
        over = (over and not own.path.converged) or _negative_binomial_is_better(own, moments)
    if isinstance(family, MeasuredGaussian):
        return [
            f"The rows scatter {ratio**0.5:.2g} times as much as their errors and "
            f"scale={family.reported_scale:g} allow, so the slope can be biased and its standard "
            f"error too small. {wider_family_advice(family)}"
        ] * bool(over)
    found = f"for the {family.name} family (Pearson dispersion {ratio:.2f} after allowing for the"
    quasi = 'family="quasipoisson"' if counted else 'family="quasibinomial"'
    if family.parts:
        return [
            f"The response is overdispersed {found} zeros), so the standard errors are too small, "
            f"and large counts can pass for extra zeros. {wider_family_advice(family)}"
        ] * bool(over)
    if over and likelihood:
        better = 'family="negative_binomial", or ' if counted else f"{quasi} with "
        return [
            f"The response is overdispersed {found} error in x). The likelihood engine can mistake "
            f'that for a wiggly curve. Use {better}method="pql".'
        ]
    if over:
        effect = "The curve and its standard errors allow for that roughly, but llf and aic do not"
        advice = wider_family_advice(family)
        if state.excess == 1:
            effect = "With prior=False the curve is then too wiggly, and its band too narrow"
        return [f"The response is overdispersed {found} error in x). {effect}. {advice}"]
    if likelihood and z < -2 * _Z and ratio < 0.8:
        return [
            f"The response is underdispersed {found} error in x), which biases the likelihood "
            f'engine. Use {quasi} with method="pql".'
        ]
    return []


def wider_family_advice(family: Family) -> str:
    """Say how to let the data estimate a variance that this family fixes."""
    if isinstance(family, MeasuredGaussian):
        return "Leave out scale=, so that the intrinsic scatter is estimated."
    if family.parts:
        return 'Use family="negative_binomial".'
    if isinstance(family, Poisson | NegativeBinomial):
        return 'Use family="negative_binomial" or family="quasipoisson", or zeros= for many zeros.'
    return 'Use family="quasibinomial".'


def _by_likelihood(task: Task) -> Task:
    """Restate a task as a quick fit by the likelihood engine."""
    settings = replace(task.settings, method="likelihood", draws=None, tol=0.3, maxiter=15)
    return replace(task, settings=settings, is_warm=False)


def _negative_binomial_is_better(solved: Solved, moments: Trajectory) -> bool:
    """Tell whether a negative binomial fits the counts better than this likelihood fit does.

    Pearson's statistic alone is a poor judge for counts: the variance that comes from x dilutes an
    overdispersion, and an oversmoothed curve feigns one. So both families are fitted by likelihood,
    the wider one from both engines' curves.
    """
    task = _by_likelihood(solved.task)
    alpha, present = task.family.shapes().get("alpha", 0.0), solved.path.log_marginal_likelihood
    family = NegativeBinomial(task.family.link, alpha + 0.05, True, task.family.bounds)
    for start in (moments.end, solved.path.end):
        other = solve(
            replace(task, family=family, is_warm=True), start._replace(family=family)
        ).path
        # What the larger alpha adds, as a share of the variance of y given w.
        added = (other.state.family.dispersion - alpha) * other.state.scaled / other.state.variance
        if np.average(added[0], weights=solved.task.problem.counts) < _MATERIAL:
            break
        if other.log_marginal_likelihood - present > _LEAST_LOG_BAYES_FACTOR:
            return True
    return False


def random_effect_cautions(formula: Formula, columns: Columns, biases: Array) -> tuple[str, ...]:
    """Warn if random effects flatten a noisy slope.

    `biases` is `mode_biases`, with a row for each linear predictor.
    """
    terms = [term for term, _ in columns.variances]
    by_term = biases.max(axis=0)[biases.shape[1] - len(terms) :]
    if by_term.sum() < 1:
        return ()
    return (
        f"{formula.random[terms[int(by_term.argmax())]].label} has few rows for each level, and "
        "the likelihood engine cannot integrate it out in this model. That flattens the corrected "
        f'curves, by about {by_term.sum():.1f} standard errors. Use method="pql".',
    )
