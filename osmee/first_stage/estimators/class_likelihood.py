"""Fit the model of the misclassified factors to their records, by likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from osmee.common.arrays import Array, inverse_root
from osmee.common.regression import standardised_covariates
from osmee.data.readings.reading_arrays import Units
from osmee.data.sample import Sample
from osmee.first_stage.fitted.class_model import ClassModel, class_covariates, class_features
from osmee.first_stage.likelihood.sampling import gap_weights
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.first_stage.measurement.rates import first_rates
from osmee.formula.specs import ClassSpec
from osmee.quadrature.copula import normal_scores
from osmee.quadrature.nodes import normalise
from osmee.quadrature.posterior import Posterior

#: Of the weak normal priors around the first values: on a log odds per SD, and on a log rate.
_PRECISION = 0.04


def estimate_classes(specs: Sequence[ClassSpec], sample: Sample, others: Posterior) -> ClassModel:
    """Fit the model of the true classes and of their misclassification by maximum likelihood.

    `others` is the distribution of the noisy predictors, which serve as covariates too.
    """
    likelihood = _RecordsLikelihood(specs, sample, others)
    counts, change = likelihood.units.counts, np.zeros(likelihood.basis.shape[1])

    def root_at(change: Array) -> tuple[Array, Array]:
        scores = likelihood(change)[1]
        return scores, inverse_root((scores * counts) @ scores.T + _PRECISION * np.eye(len(change)))

    def loss(z: Array) -> tuple[float, Array]:
        step = change + root @ z
        values, scores = likelihood(step)
        value = counts @ values - _PRECISION * step @ step / 2
        return -value, -(scores @ counts - _PRECISION * step) @ root

    for _ in range(2):  # the second round has coordinates that suit the maximum
        root = root_at(change)[1]
        found = optimize.minimize(loss, 0 * root[0], jac=True, method="BFGS", tol=1e-3)
        change = change + root @ found.x
    scores, root = root_at(change)
    if likelihood.weights is not None:  # the scores' squares then overstate the curvature
        curvature = np.array([loss(1e-3 * z)[1] - loss(0 * z)[1] for z in np.eye(root.shape[1])])
        root = root @ np.linalg.inv((curvature + curvature.T) / 2e-3)
    model = likelihood.start.moved(likelihood.basis @ change)
    joint = (likelihood.terms(model, True)[1].sum(axis=1) @ counts / counts.sum()).reshape(
        model.sizes
    )
    shares = (
        np.moveaxis(joint, at, 0).reshape(n, -1).sum(axis=1) for at, n in enumerate(model.sizes)
    )
    covariance_root = (
        inverse_root((scores * counts) @ scores.T + _PRECISION * np.eye(len(change))).T @ scores
    )
    uncertainty = Uncertainty(likelihood.basis @ root, covariance_root)
    return replace(model, shares=tuple(shares), uncertainty=uncertainty)


class _RecordsLikelihood:
    """This is the likelihood of the recorded classes, as a function of the model's parameters.

    Its argument is the change from `start` along the columns of `basis`.
    """

    def __init__(self, specs: Sequence[ClassSpec], sample: Sample, others: Posterior) -> None:
        self.recorded = recorded = sample.recorded
        self.units = units = recorded[0].units(sample.counts)
        rates = [first_rates(*each, units) for each in zip(specs, recorded, strict=True)]
        self.features, owners = class_features([len(each) for each in rates])
        centres, self.gaps, self.masses = _nodes(others, units)
        self.covariates = class_covariates(recorded, units, centres)
        coef = np.zeros((len(owners), len(self.covariates)))
        for at, (factor_rates, readings) in enumerate(zip(rates, recorded, strict=True)):
            seen = np.bincount(readings.values[0, units.first_rows].astype(int), units.counts)
            true = np.maximum(np.linalg.lstsq(factor_rates.T, seen, rcond=None)[0], 0.5)
            coef[owners == at, 0] = np.log(true[1:] / true[0])
        self.start = ClassModel(coef, tuple(rates), ())
        # Each factor depends on its own covariates, and by default on the noisy predictors.
        sources = np.repeat(np.arange(len(specs)), [len(each.given) for each in recorded])
        restore = standardised_covariates(self.covariates, units.counts)[1]
        blocks = []
        for at in owners:
            noisy = np.full(len(centres), at >= 0 and specs[at].given is None)
            blocks.append(restore[:, np.concatenate([[True], sources == at, noisy])])
        for spec, factor_rates in zip(specs, rates, strict=True):
            wrong = ~np.eye(len(factor_rates), dtype=bool).ravel() & (spec.truth is not None)
            blocks.append(np.eye(factor_rates.size)[:, wrong])
        self.basis = block_diag(*blocks)
        self.weights = self._validation_weights(sample)

    def _validation_weights(self, sample: Sample) -> Array | None:
        """Weigh the units by inverse probability, if their validation depends on the response."""
        units = self.units
        known = np.any([np.isfinite(units.known(each.truth)) for each in self.recorded], axis=0)
        if known.all() or not known.any():
            return None
        records = [each.values[0, units.first_rows] for each in self.recorded]
        indicators = [
            record == code for record in records for code in range(1, int(record.max()) + 1)
        ]
        outcome = np.array([units.mean(each) for each in sample.response])
        return gap_weights(known, outcome, np.vstack([self.covariates, *indicators]), units.counts)

    def terms(self, model: ClassModel, validated: bool) -> tuple[Array, Array, Array]:
        """Give the log likelihoods, and the (C, J, u) posterior and prior chances of
        the classes.
        """
        logits = self.features @ model.coef
        slopes = logits[:, logits.shape[1] - len(self.gaps) :]
        eta = (logits @ self.covariates)[:, None] + np.tensordot(slopes, self.gaps, 1)
        prior = normalise(eta, 0)[1]
        chance = np.exp(model.study(self.recorded, self.units, validated))
        joint = prior * chance[:, None] * self.masses[:, None]
        total = joint.sum(axis=(0, 1)) + 1e-300
        return np.log(total), joint / total, prior

    def __call__(self, change: Array) -> tuple[Array, Array]:
        """Give each unit's log likelihood, and its (P, u) scores."""
        model = self.start.moved(self.basis @ change)
        values, scores = self._scores(model, True)
        if self.weights is None:
            return values, scores
        # Every unit has its records. Only what validation adds to them is reweighed.
        plain, plain_scores = self._scores(model, False)
        return plain + self.weights * (values - plain), plain_scores + self.weights * (
            scores - plain_scores
        )

    def _scores(self, model: ClassModel, validated: bool) -> tuple[Array, Array]:
        values, joint, prior = self.terms(model, validated)
        residual = np.tensordot(self.features.T, joint - prior * joint.sum(axis=0), 1)
        by_coef = residual.sum(axis=1)[:, None] * self.covariates
        by_coef[:, by_coef.shape[1] - len(self.gaps) :] += np.einsum(
            "aju,qju->aqu", residual, self.gaps
        )
        parts, classes = (
            [by_coef.reshape(-1, len(values))],
            joint.sum(axis=1).reshape(*model.sizes, -1),
        )
        for at, (rates, record) in enumerate(zip(model.rates, self.recorded, strict=True)):
            true = np.moveaxis(classes, at, 0).reshape(len(rates), -1, len(values)).sum(axis=1)
            seen = record.values[0, self.units.first_rows] == np.arange(len(rates))[:, None]
            parts.append((true[:, None] * (seen - rates[:, :, None])).reshape(-1, len(values)))
        return values, self.basis.T @ np.vstack(parts)


def _nodes(others: Posterior, units: Units) -> tuple[Array, Array, Array]:
    """Give the noisy predictors' (Q, u) means, and a few (Q, J, u) nodes with their masses."""
    count, size = len(others.marginals), len(units.counts)
    if count == 0:
        return np.zeros((0, size)), np.zeros((0, 1, size)), np.ones(1)
    working = replace(others, marginals=tuple(replace(m, logged=False) for m in others.marginals))
    mean, sd = np.stack([working.moments(q) for q in range(count)], axis=1)[:, :, units.first_rows]
    scores, masses = normal_scores(count, 5 + 6 * count)
    correlation = others.correlation
    root = np.linalg.cholesky(
        correlation[units.first_rows] if len(correlation) > 1 else correlation
    )
    return mean, sd[:, None] * np.einsum("uqr,rj->qju", root, scores), masses
