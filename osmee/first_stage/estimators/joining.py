"""Learn how terms are joined: the correlations of their errors and true values, and adjustments.

The joint normal model is only an approximation once a term has other shapes, and correlated terms
magnify its faults. But a design proves some moments whatever the shapes. With m the mean of x given
all the readings, and h the covariates and every term's mean reading, it must be that

    E[h (x - m)] = 0.

Validated units and references show x - m, or something unbiased for it. With repeats the mean
reading does, once its error's covariance with h is taken out. So x - m is regressed on h, and m is
adjusted by the fitted values. For normal terms this is multivariate regression calibration (Rosner,
Spiegelman and Willett 1990), and with complete repeats the adjustment is 0.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from osmee.common.arrays import Array, inverse_root
from osmee.common.regression import ridge_penalty, standardised_covariates
from osmee.data.readings.reading_arrays import Readings
from osmee.first_stage.fitted.joint import Joint
from osmee.first_stage.fitted.normal_approximation import definite
from osmee.first_stage.fitted.predictor import Term, TermEstimate, informative_counts
from osmee.first_stage.fitted.shared_errors import (
    error_correlation,
    repeats_covariance,
    shared_occasions,
)
from osmee.first_stage.measurement.estimates import Estimated, Uncertainty, stacked_influences
from osmee.quadrature.grid import moments_of

#: By the places of two terms among those that are joined.
ByPair = Mapping[tuple[int, int], Estimated]


def join(
    members: tuple[int, ...],
    learned: Sequence[TermEstimate],
    recorded: Sequence[Readings],
    counts: Array,
    stated: Mapping[tuple[int, int], float],
) -> Joint:
    """Learn the correlations between some terms' errors and true values, with their sampling error.

    The other arguments are in the order of the `members`. `stated` has the errors' stated
    correlations, which override what the data show.
    """
    if (size := len(members)) == 1:
        uncertainty_alone = learned[0].uncertainty
        uncertainty = uncertainty_alone._replace(
            directions=np.pad(uncertainty_alone.directions, ((0, 2), (0, 0)))
        )
        one = np.ones((1, 1))
        return Joint(
            members=members,
            correlation=one,
            error_corr=one,
            error_corr_se=0 * one,
            uncertainty=_compact(uncertainty),
        )
    predictors = [each.predictor for each in learned]
    counts = informative_counts(
        [(r, p.design) for r, p in zip(recorded, predictors, strict=True)], counts
    )
    terms = [p.applied_to(r, counts) for r, p in zip(recorded, predictors, strict=True)]
    units = terms[0].units.counts

    of_errors = _error_correlations(terms, recorded, stated)
    ses = {pair: Estimated(_se(each, units), each.influence) for pair, each in of_errors.items()}
    joint = Joint(
        members=members,
        correlation=np.eye(size),
        error_corr=definite(_matrix(of_errors, size)),
        error_corr_se=_matrix(ses, size) - np.eye(size),
        reading_means=np.array([_mean_reading(term) for term in terms]),
    )
    of_values = _true_correlations(joint, terms, of_errors)
    joint = replace(joint, correlation=definite(_matrix(of_values, size)))

    unchecked = [
        p.applied_to(r.unchecked, counts) for r, p in zip(recorded, predictors, strict=True)
    ]
    adjustments = [_adjustment(joint, terms, unchecked, recorded, at) for at in range(size)]

    influences = [_influences(of_values, size), _influences(of_errors, size)]
    influences += [influence for _, influence in adjustments]
    influences_of_joint = stacked_influences(influences)
    parts = [*(each.uncertainty for each in learned), Uncertainty.of(influences_of_joint, units)]
    uncertainty = Uncertainty(
        block_diag(*(each.directions for each in parts)),
        stacked_influences([each.unit_influences for each in parts]),
    )
    return replace(
        joint,
        adjustments=tuple(coef for coef, _ in adjustments),
        uncertainty=_compact(uncertainty.decorrelated(units)),
    )


def _compact(uncertainty: Uncertainty) -> Uncertainty:
    return uncertainty._replace(unit_influences=uncertainty.unit_influences.astype(np.float32))


def _se(estimate: Estimated, counts: Array) -> float:
    """Compute a standard error from the units' influences.

    Any units beyond `counts` are an outside study's, which count once.
    """
    outside = max(len(estimate.influence) - len(counts), 0)
    return estimate.se(np.pad(counts, (0, outside), constant_values=1)[: len(estimate.influence)])


def _mean_reading(term: Term) -> float:
    return Estimated.ratio(term.data.mean, term.data.number > 0, term.units.counts).value


def _matrix(pairs: ByPair, size: int) -> Array:
    matrix = np.eye(size)
    for (a, b), estimate in pairs.items():
        matrix[a, b] = matrix[b, a] = estimate.value
    return matrix


def _influences(pairs: ByPair, size: int) -> Array:
    """Arrange the units' influences on the entries of `_matrix` as a (size^2, u) array."""
    units = max((len(each.influence) for each in pairs.values()), default=0)
    result = np.zeros((size, size, units))
    for (a, b), (_, influence) in pairs.items():
        result[[a, b], [b, a], : len(influence)] = influence
    return result.reshape(size**2, units)


def _error_correlations(
    terms: Sequence[Term], recorded: Sequence[Readings], stated: Mapping[tuple[int, int], float]
) -> ByPair:
    found = {pair: Estimated(value, np.zeros(0)) for pair, value in stated.items()}
    for a, b in combinations(range(len(terms)), 2):
        if (a, b) in stated:
            continue
        pair, (first, second) = [terms[a], terms[b]], (recorded[a].outside, recorded[b].outside)
        if first is not None and second is not None and first.index.equals(second.index):
            counts = np.append(terms[a].units.row_counts, np.ones(len(first.index)))
            pair = [
                terms[q].predictor.applied_to(recorded[q].with_outside(), counts) for q in (a, b)
            ]
        if (estimate := error_correlation(*pair)) is not None:
            found[a, b] = estimate
    return found


def _true_correlations(joint: Joint, terms: Sequence[Term], of_errors: ByPair) -> ByPair:
    """Estimate the correlations of the true values by moments.

    Each is the mean product of two standardised readings, less what their errors share.

    Each unit is weighed by the product of its readings' reliabilities.
    """
    counts = terms[0].units.counts
    found: dict[tuple[int, int], Estimated] = {}
    if not terms[0].predictor.spec.form.is_measured:
        return found
    reading, sd = np.stack([term.values.approximation.standardised for term in terms], axis=1)
    weight = np.array([np.isfinite(term.values.summary.sd) for term in terms]) / (1 + sd**2)
    variances = [
        Estimated.ratio(w**2 * (r**2 - s**2), w**2, counts)
        for r, s, w in zip(reading, sd, weight, strict=True)
    ]
    error_corr = joint.error_corr_by_unit(terms)
    for a, b in combinations(range(len(terms)), 2):
        both, shared = weight[a] * weight[b], error_corr[:, a, b] * sd[a] * sd[b]
        value, influence = Estimated.ratio(both * (reading[a] * reading[b] - shared), both, counts)
        influence = influence - value * (variances[a].influence + variances[b].influence) / 2
        if (error := of_errors.get((a, b))) is not None and error.value:
            slope = Estimated.ratio(both * shared, both, counts).value / error.value
            influence = stacked_influences([influence[None], -slope * error.influence[None]]).sum(0)
        found[a, b] = Estimated(value, influence)
    return found


def _adjustment(
    joint: Joint,
    terms: Sequence[Term],
    unchecked: Sequence[Term],
    recorded: Sequence[Readings],
    at: int,
) -> tuple[Array, Array]:
    """Regress what one term's posterior mean misses of x on the other terms' readings.

    It gives the (p,) coefficients and the units' (p, u) influences. p is 0 if the data show
    nothing.

    `unchecked` are the terms as they would be without their true values and references.
    """
    term, regressors = terms[at], joint.regressors(terms, at)
    spec, sampling, counts = term.predictor.spec, term.predictor.sampling, term.units.counts
    if spec.error_source == "validation":
        unbiased, is_shown = np.nan_to_num(term.data.truth), np.isfinite(term.data.truth)
        is_fair = not sampling.reweighted
    else:
        unbiased, is_shown = term.data.mean, term.data.number > 0
        is_fair = sampling.is_representative and not sampling.censored
        is_fair = is_fair and spec.error_source != "stated" and recorded[at].outside is None
    shown = float(counts @ is_shown)
    if not (is_fair and term.predictor.is_noisy and shown):
        return np.zeros(0), np.zeros((0, 0))

    joined = joint.condition(unchecked, [each.values.approximation for each in unchecked])[0][at]
    misfit = unbiased - moments_of(replace(unchecked[at].marginal(joined), logged=False))[0]
    # What the mean reading's error adds to its product with each regressor, and the influences.
    from_errors, by_covariances = np.zeros((2, *regressors.shape))
    for row, other in enumerate(range(len(terms)), len(regressors) - len(terms)):
        covariance = _error_covariance(joint, terms, at, other)
        sizes = np.maximum(term.data.number * terms[other].data.number, 1)
        share = shared_occasions(term, terms[other]) / sizes
        from_errors[row] = covariance.value * share
        by_covariances[row] = covariance.influence * (counts @ share)

    standard, restore = standardised_covariates(regressors, counts * is_shown)
    gram = (standard * counts * is_shown) @ standard.T
    root = inverse_root(gram + ridge_penalty(shown, len(gram)) * np.eye(len(gram)))
    used, root = np.trace(root.T @ gram @ root), restore @ root
    coef = root @ root.T @ ((regressors * misfit - from_errors) @ (counts * is_shown))
    scores = (regressors * (misfit - coef @ regressors) - from_errors) * is_shown - by_covariances
    return coef, root @ (root.T @ scores) * np.sqrt(shown / (shown - used))


def _error_covariance(joint: Joint, terms: Sequence[Term], at: int, other: int) -> Estimated:
    """Estimate the covariance of two errors: that in one term's unbiased stand-in, and that in
    another term's regressor.
    """
    first, second = terms[at], terms[other]
    counts = first.units.counts
    if first.predictor.spec.error_source == "validation" or second.predictor.spec.is_regressed:
        return Estimated(0.0, 0 * counts)
    is_learned = at == other or joint.error_corr_se[at, other] > 0
    is_learned &= second.predictor.spec.error_source != "stated"
    if is_learned and (found := repeats_covariance(first, second, counts)) is not None:
        return found
    sigmas = first.predictor.design.sigma * second.predictor.design.sigma
    return Estimated(joint.error_corr[at, other] * sigmas, 0 * counts)
