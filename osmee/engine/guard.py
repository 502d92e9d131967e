"""Check a fit against its family.

The likelihood engine reads the curve from the whole shape of y given w. If the family has the
wrong shape, it bends the curve to make up the difference. The two-moment fit does not, so the
checks start from that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from osmee._arrays import Array
from osmee.engine.iterate import Path
from osmee.engine.objectives import Likelihood, QuasiLikelihood, is_one_draw
from osmee.engine.search import Search, convert, log_evidence
from osmee.engine.system import Solution
from osmee.families import NegativeBinomial, Poisson

#: The least gain in log evidence that marks a negative binomial as the better family.
_EVIDENCE = 2.0
#: Past this many rows the curve is known well enough for Pearson's statistic to stand alone.
_MOST_ROWS_TO_REFIT = 10_000
_Z = 3.0
#: The least share of the variance that is worth a warning.
_MATERIAL = 0.1


def family_cautions(search: Search, path: Path) -> tuple[str, ...]:
    cautions = _wrong_spread(search, path)
    if not cautions and (departure := _departure(search, path)):
        cautions.append(
            f"The likelihood fit {departure}, so the {search.family.name} family, sigma_w "
            "or the distribution of x is in doubt. A response that is skewed, heavy-tailed, "
            "overdispersed or of unequal spread gives this engine a falsely wiggly curve. Use "
            'method="pql", or try another family.'
        )
    if not (search.accurate or cautions):
        cautions.append(
            "The likelihood is too sharp to integrate accurately, even with the most nodes. "
            'Use method="pql", which does not need to.'
        )
    return tuple(cautions)


def mode_biases(search: Search, path: Path) -> Array:
    """For each penalty, roughly how many standard errors too flat a noisy slope comes out because
    that penalty's coefficients, at their modes, absorb some of the scatter of y."""
    problem, engine, posterior = search.problem, search.engine, search.problem.posterior
    edf = np.zeros(len(engine.layout.penalties))
    if (
        posterior is None
        or (problem.subjects is None and is_one_draw(problem, path.state.family))
        or not isinstance(engine, Likelihood)
    ):
        return edf
    for penalty in engine.at_modes:
        edf[penalty] = path.solution.edf[engine.layout.penalties[penalty]].sum()
    unknown = max(posterior.marginals[q].unknown_share for q in posterior.noisy)
    return np.asarray(2 * unknown * edf / problem.n_units**0.5)


def _departure(search: Search, path: Path) -> str:
    """How a likelihood fit disagrees with the mean of y, if it does.

    Under the right family it nearly solves the moment equations, which gives a score test.
    """
    if search.too_rough:
        return "is much rougher than the mean of the response supports"
    if search.moment_path is None:
        return ""
    engine = QuasiLikelihood(search.blocks, search.family)
    coef = convert(path.end, engine.layout).coef
    state = engine.adjust(engine.evaluate(coef, path.state.family), path.solution.edf)[0]
    solution = Solution(state.working, engine.layout, coef, path.solution.precisions)
    p_value = stats.chi2.sf(solution.step @ solution.times(solution.step), solution.edf.sum())
    return "does not reproduce the mean of the response" if p_value < 0.001 else ""


def _wrong_spread(search: Search, path: Path) -> list[str]:
    problem, family, moments = search.problem, search.family, search.moment_path or path
    if problem.posterior is None or family.estimated or is_one_draw(problem, family):
        return []
    if family.n_outputs > 1:
        return []
    state, likelihood = moments.state, search.moment_path is not None
    counts, free = problem.counts, problem.nobs - moments.solution.edf.sum()
    residual, known = state.own_scatter(problem)
    squares = residual**2 / (known + family.dispersion * state.scaled[0]) * (problem.nobs / free)
    ratio = float(counts @ squares / problem.nobs)
    z = (ratio - 1) / np.sqrt(max(counts @ (squares - ratio) ** 2, 2 * problem.nobs)) * problem.nobs
    counted = isinstance(family, Poisson | NegativeBinomial)
    over = z > _Z and ratio > 1 + 2 * _MATERIAL
    suspect = over or (likelihood and z > 1 and ratio > 1.03)
    if counted and suspect and problem.n_rows <= _MOST_ROWS_TO_REFIT:
        over = _negative_binomial_is_better(search, path, moments, over)
    found = f"for the {family.name} family (Pearson dispersion {ratio:.2f} after allowing for the"
    quasi = 'family="quasipoisson"' if counted else 'family="quasibinomial"'
    if over and likelihood:
        better = 'family="negative_binomial", or ' if counted else f"{quasi} with "
        return [
            f"The response is overdispersed {found} error in x). The likelihood engine can mistake "
            f'that for a wiggly curve. Use {better}method="pql".'
        ]
    if over:
        better = f'family="negative_binomial" or {quasi}' if counted else quasi
        return [
            f"The response is overdispersed {found} error in x). The curve and its standard errors "
            f"allow for that roughly, but llf and aic do not. Use {better}."
        ]
    if likelihood and z < -2 * _Z and ratio < 0.8:
        return [
            f"The response is underdispersed {found} error in x), which biases the likelihood "
            f'engine. Use {quasi} with method="pql".'
        ]
    return []


def _negative_binomial_is_better(search: Search, path: Path, moments: Path, clearly: bool) -> bool:
    """Pearson's statistic alone is a poor judge for counts: the variance that comes from x
    dilutes an overdispersion, and an oversmoothed curve feigns one. So both families are
    fitted by likelihood, the wider one from both engines' curves."""
    settings = replace(search.settings, method="likelihood", draws=None, tol=0.3, maxiter=15)
    if search.moment_path is None:
        search = Search(search.problem, search.family, settings, search.advance)
        path = search.run(path.end, warm=False)
    if search.too_rough and clearly:
        return True  # a curve that has gone wrong can mimic any response
    alpha, own = search.family.shapes().get("alpha", 0.0), log_evidence(path)
    family = NegativeBinomial(search.family.link, alpha + 0.05, True, search.family.bounds)
    for start in (moments.end, path.end):
        rival = Search(search.problem, family, settings, search.advance)
        other = rival.run(start._replace(family=family), warm=True)
        # What the larger alpha adds, as a share of the variance of y given w.
        added = (other.state.family.dispersion - alpha) * other.state.scaled / other.state.variance
        if np.average(added[0], weights=search.problem.counts) < _MATERIAL:
            break
        if log_evidence(other) - own > _EVIDENCE:
            return True
    return False
