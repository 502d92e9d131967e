"""Terms that are measured on the same units, whose readings tell of each other's true values.

Each term's readings are reduced to one normal reading, and `conditioned` joins those.
Each term then puts its real shapes back. Last, a term whose design proves its moments has its
means adjusted to agree with them, as `joining.py` describes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from osmee.common.arrays import Array
from osmee.first_stage.fitted.normal_approximation import Normal, NormalApproximation, conditioned
from osmee.first_stage.fitted.predictor import Term
from osmee.first_stage.fitted.resizing import Resizing, resizings, true_covariance
from osmee.first_stage.fitted.shared_errors import overlaps
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.quadrature.marginal import Marginal


@dataclass(frozen=True, eq=False, kw_only=True)
class Joint:
    """This holds the correlations of Q terms' errors and true values, and their sampling error.

    A term that is joined to no other has one too.

    Attributes
    ----------
    members : tuple of int
        The terms' places in the formula.
    correlation : (Q, Q) array
        Of the true values, given the covariates.
    error_corr : (Q, Q) array
        Of the errors of readings that were taken on one occasion.
    error_corr_se : (Q, Q) array
        It is 0 where the correlation was not learned.
    reading_means : (Q,) array
    adjustments : tuple of arrays
        For each term, the coefficients of its `regressors`. Empty if it has no adjustment.
    uncertainty : Uncertainty or None
        Of all parameters at once: each term's, and then those of `moved`. It is None if the rows
        have been removed, and in most files before format 4.
    """

    members: tuple[int, ...]
    correlation: Array
    error_corr: Array
    error_corr_se: Array
    reading_means: Array = field(default_factory=lambda: np.zeros(0))
    adjustments: tuple[Array, ...] = ()
    uncertainty: Uncertainty | None = None

    def moved(self, change: Array) -> Joint:
        """Add a change to the parameters: the two matrices of correlations, then the
        adjustments.
        """
        parts = [self.correlation, self.error_corr, *self.adjustments]
        changes = np.split(change, np.cumsum([each.size for each in parts])[:-1])
        correlation, error_corr, *adjustments = (
            part + step.reshape(part.shape) for part, step in zip(parts, changes, strict=True)
        )
        return replace(
            self, correlation=correlation, error_corr=error_corr, adjustments=tuple(adjustments)
        )

    @property
    def least_eigenvalue(self) -> float:
        return float(np.linalg.eigvalsh(self.correlation)[0])

    def shared_error(self, member: int) -> float:
        """Compute the R^2 of one term's error on the other terms' errors."""
        at = self.members.index(member)
        return float(1 - 1 / np.linalg.inv(self.error_corr)[at, at])

    def marginals(self, terms: Sequence[Term]) -> tuple[list[Marginal], Array]:
        """Give each term's distribution given all readings, and the (u or 1, Q, Q) correlations."""
        approximations = [term.values.approximation for term in terms]
        joined, correlation = self.condition(terms, approximations)
        marginals = [*map(Term.marginal, terms, joined)]
        for at, coef in enumerate(self.adjustments):
            if len(coef):
                marginals[at] = marginals[at].moved(coef @ self.regressors(terms, at))
        if (resized := self.resizings(terms, approximations)) is not None:
            moves, correlation = resized
            for at, (marginal, move) in enumerate(zip(marginals, moves, strict=True)):
                mean = move.applied(Normal(marginal.mean, marginal.sd)).mean
                marginals[at] = marginal.moved(mean - marginal.mean, move.stretch)
        return marginals, correlation

    def condition(
        self, terms: Sequence[Term], approximations: Sequence[NormalApproximation]
    ) -> tuple[list[Normal], Array]:
        """Condition the normal model of the true values on all the terms' readings.

        It gives their normal distributions, and their (u or 1, Q, Q) correlations.
        """
        if len(terms) == 1:
            return [approximations[0].posterior], np.ones((1, 1, 1))
        correlation, error_corr = self.correlation, self.error_corr_by_unit(terms)
        if not terms[0].predictor.spec.form.is_measured:
            # There is no reading, and the errors are those of x.
            correlation, error_corr = error_corr, np.eye(len(terms))
        return conditioned(approximations, correlation, error_corr)

    def resizings(
        self, terms: Sequence[Term], approximations: Sequence[NormalApproximation]
    ) -> tuple[list[Resizing], Array] | None:
        """Find how the true values move, if some error is a multiple of its fitted size."""
        if all(term.predictor.spec.error_factor == 1 for term in terms):
            return None
        return resizings(terms, approximations, self.correlation, self.error_corr_by_unit(terms))

    def least_true_variance(self, terms: Sequence[Term]) -> float:
        """Find the least eigenvalue of the true values' covariance, once the errors are resized."""
        approximations, error_corr = (
            [term.values.approximation for term in terms],
            self.error_corr_by_unit(terms),
        )
        covariance = true_covariance(terms, approximations, self.correlation, error_corr)
        return float(np.linalg.eigvalsh(np.average(covariance, 0, terms[0].units.counts))[0])

    def error_corr_by_unit(self, terms: Sequence[Term]) -> Array:
        """Give the (u or 1, Q, Q) correlations of the errors of each unit's mean readings."""
        if terms[0].readings.corr is not None:
            return np.array([term.readings.corr for term in terms]).T
        is_direct = not terms[0].predictor.spec.form.is_measured
        if is_direct or np.count_nonzero(self.error_corr) == len(terms):
            return self.error_corr[None]
        return self.error_corr * overlaps(terms)

    def regressors(self, terms: Sequence[Term], at: int) -> Array:
        """Stack one term's covariates and every term's centred mean reading, as (g + Q, u).

        That is 0 for a unit with none, and for a term whose stand-ins are among the covariates.
        """
        readings = [
            (term.data.mean - mean)
            * (term.data.number > 0)
            * (not term.predictor.spec.is_regressed)
            for term, mean in zip(terms, self.reading_means, strict=True)
        ]
        return np.vstack([terms[at].values.summary.given, readings])
