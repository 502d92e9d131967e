"""Whether the stated error leaves the response any variance of its own."""

from __future__ import annotations

import numpy as np
from scipy import stats

from osmee.common.arrays import weighted_variance
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.responses.families.measured import MeasuredGaussian
from osmee.solver.iteration.newton import Trajectory
from osmee.solver.iteration.runs import Solved
from osmee.solver.passes.dispersion import squared_residuals
from osmee.solver.problem import Problem


class TooLarge(str):
    """This warning says that a stated error is larger than the data allow."""


def _overstated(problem: Problem, path: Trajectory) -> tuple[str, ...]:
    """Warn if the residuals are smaller than the errors, though no intrinsic variance is left.

    This asks for a shortfall of a quarter of the variance, at 0.5%.
    """
    state, free = path.state, problem.nobs - path.solution.edf.sum()
    chi2 = problem.counts @ ((problem.response[0] - state.mean[0]) ** 2 / state.variance[0])
    if state.family.reported_scale > 0 or not chi2 < min(stats.chi2.ppf(0.005, free), 0.75 * free):
        return ()
    message = TooLarge(
        "The stated error is too large for these data: even with no intrinsic variance, the "
        f"residuals are only {(chi2 / free) ** 0.5:.2g} times as large as the errors imply. Check "
        "that each sigma_w is one SD, and whether the errors are correlated (error_corr=)."
    )
    return (message,)


def variance_cautions(solved: Solved, model: ErrorModel) -> tuple[str, ...]:
    """Warn if the residuals are smaller than the error in x alone would make them.

    The test is at 1%. For a line, the variance that comes from x is proportional to
    s / (1 - s), where s is the error's share of the readings' variance; that gives the bound.
    """
    problem, moments = solved.task.problem, solved.moment_path or solved.path
    family, posterior = moments.state.family, problem.posterior
    if isinstance(family, MeasuredGaussian):
        return _overstated(problem, moments)
    if (
        posterior is None
        or not posterior.noisy
        or family.needs_likelihood
        or not (family.estimated and family.dispersion_is_scale)
    ):
        return ()
    squares, known, scaled = squared_residuals(moments.state, problem, moments.solution.edf.sum())
    variance, counts = known + family.dispersion * scaled, problem.counts
    excess = (squares - known) / variance
    se = (weighted_variance(excess, counts) / problem.n_units) ** 0.5
    if not np.average(excess, weights=counts) < stats.norm.ppf(0.01) * se:
        return ()
    ratio = counts @ (squares / variance) / (counts @ (known / variance))
    worst = max(posterior.noisy, key=lambda q: posterior.marginals[q].unknown_share)
    predictor, marginal = model.predictors[worst], posterior.marginals[worst]
    if predictor.spec.is_regressed:  # its scatter is estimated, and no line depends on it
        return ()
    error = float(np.average(marginal.sd**2, weights=marginal.units.counts))
    error_sd = predictor.sigma
    share = min(max(1 - error / max(error_sd**2, 1e-300), 0), 0.99)
    most = error_sd * (ratio / (1 - share + ratio * share)) ** 0.5
    # The bound is like a residual SD, and an estimated error SD has its own error too.
    relative_se = np.hypot(
        (2 * problem.n_units) ** -0.5, predictor.design.sigma_se / (predictor.design.sigma or 1)
    )
    if most > error_sd * (1 + stats.norm.ppf(0.01) * relative_se):
        return ()
    message = TooLarge(
        f"{predictor.spec.label}: sigma_w={error_sd:.4g} is too large for these data. The response "
        "follows the readings more closely than so much error allows, so the residual variance "
        f"would be negative and the curve is too steep. Unless x_dist is at fault, the largest "
        f"sigma_w that the data allow is about {most:.3g}."
    )
    return (message,)
