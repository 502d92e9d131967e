"""Terms that are measured on the same units, whose readings tell of each other's true values.

Each term's readings are reduced to one normal reading. Standardised by x given the covariates, the
true values have the correlations C, and the errors the covariances E. Then

    x given all readings r   has the mean  r - E (C + E)^-1 r  and the variance  E - E (C + E)^-1 E.

Each term then puts its real shapes back. Last, a term whose design proves its moments has its
means adjusted to agree with them, as `joining.py` describes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from osmee._arrays import Array
from osmee.calibration.belief import Belief, Normal
from osmee.calibration.predictor import Term
from osmee.calibration.shared_errors import overlaps
from osmee.measurement.estimates import Uncertainty
from osmee.quadrature.marginal import Marginal


@dataclass(frozen=True, eq=False, kw_only=True)
class Joint:
    """For Q terms. A term that is joined to no other has one too.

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
        """The parameters are the two matrices of correlations, and then the adjustments."""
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
        """The R^2 of one term's error on the others'."""
        at = self.members.index(member)
        return float(1 - 1 / np.linalg.inv(self.error_corr)[at, at])

    def marginals(self, terms: Sequence[Term]) -> tuple[list[Marginal], Array]:
        """Each term's distribution given all readings, and their (u or 1, Q, Q) correlations."""
        joined, correlation = self.condition(terms, [term.values.belief for term in terms])
        marginals = [*map(Term.marginal, terms, joined)]
        for at, coef in enumerate(self.adjustments):
            if len(coef):
                marginals[at] = marginals[at].moved(coef @ self.regressors(terms, at))
        return marginals, correlation

    def condition(
        self, terms: Sequence[Term], beliefs: Sequence[Belief]
    ) -> tuple[list[Normal], Array]:
        """The normal distributions of the true values, and their (u or 1, Q, Q) correlations."""
        if len(terms) == 1:
            return [beliefs[0].alone], np.ones((1, 1, 1))
        reading, sd = np.stack([belief.standardised for belief in beliefs], axis=2)
        if np.ptp(sd, axis=0).max() <= 1e-12 * sd.max():
            sd = sd[:1]
        correlation, error_corr = self.correlation, self.error_corr_by_unit(terms)
        if (
            terms[0].predictor.spec.error == "berkson"
        ):  # there is no reading, and the errors are x's
            correlation, error_corr = error_corr, np.eye(len(terms))
        error = sd[:, :, None] * error_corr * sd[:, None]
        # The share of a reading's surprise that is error: exactly zero for an exact reading.
        error_share = error @ np.linalg.inv(correlation + error)
        errors = (error_share * reading[:, None]).sum(axis=2)
        covariance = error_share @ correlation
        left = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
        joined = [
            Normal(belief.reading.mean - belief.prior.sd * shift, belief.prior.sd * own_sd)
            for belief, shift, own_sd in zip(beliefs, errors.T, left.T, strict=True)
        ]
        return joined, _correlations(covariance, left)

    def error_corr_by_unit(self, terms: Sequence[Term]) -> Array:
        """(u or 1, Q, Q), of the errors of each unit's mean readings."""
        if terms[0].readings.corr is not None:
            return np.array([term.readings.corr for term in terms]).T
        is_direct = terms[0].predictor.spec.error == "berkson"
        if is_direct or np.count_nonzero(self.error_corr) == len(terms):
            return self.error_corr[None]
        return self.error_corr * overlaps(terms)

    def regressors(self, terms: Sequence[Term], at: int) -> Array:
        """(g + Q, u): one term's covariates, and every term's centred mean reading.

        That is 0 for a unit with none, and for a term whose stand-ins are among the covariates.
        """
        readings = [
            (term.data.mean - mean)
            * (term.data.number > 0)
            * (not term.predictor.spec.is_regressed)
            for term, mean in zip(terms, self.reading_means, strict=True)
        ]
        return np.vstack([terms[at].values.summary.given, readings])


def _correlations(covariance: Array, sd: Array) -> Array:
    """A value that is known is correlated with nothing."""
    sd = np.where(sd, sd, np.inf)
    correlation = (covariance + covariance.transpose(0, 2, 1)) / (2 * sd[:, :, None] * sd[:, None])
    return np.where(np.eye(sd.shape[1], dtype=bool), 1, correlation * (1 - 1e-9))
