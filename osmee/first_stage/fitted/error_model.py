"""The fitted first stage: from readings to the distribution of each row's true values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from osmee.common.arrays import Array
from osmee.data.readings.reading_arrays import Readings
from osmee.data.sample import Sample
from osmee.first_stage.fitted.class_model import ClassModel
from osmee.first_stage.fitted.joint import Joint
from osmee.first_stage.fitted.predictor import Predictor, Term
from osmee.quadrature.blend import blended
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.posterior import Posterior


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """This is the whole fitted first stage: each term's models, and how the terms are joined.

    If a predictor's general model has only part of the weight, `textbook` has the rest.
    """

    predictors: tuple[Predictor, ...]
    joints: tuple[Joint, ...]
    classes: ClassModel | None = None
    textbook: ErrorModel | None = None

    @property
    def is_noisy(self) -> bool:
        return self.classes is not None or any(each.is_noisy for each in self.predictors)

    @property
    def has_uncertainty(self) -> bool:
        """Tell whether the model knows its own sampling error, which that of an old
        file does not.
        """
        of_classes = self.classes is None or self.classes.uncertainty is not None
        return of_classes and all(each.uncertainty is not None for each in self.joints)

    def without_rows(self) -> ErrorModel:
        """Drop the units' influences, which have one entry for each unit."""
        return replace(
            self,
            predictors=tuple(each.without_rows() for each in self.predictors),
            joints=tuple(replace(each, uncertainty=None) for each in self.joints),
            classes=self.classes and replace(self.classes, uncertainty=None),
            textbook=self.textbook and self.textbook.without_rows(),
        )

    @property
    def at_fitted_sizes(self) -> ErrorModel:
        """Undo any resizing of the errors."""
        if all(each.spec.error_factor == 1 for each in self.predictors):
            return self
        predictors = (replace(p, spec=replace(p.spec, error_factor=1.0)) for p in self.predictors)
        textbook = self.textbook and self.textbook.at_fitted_sizes
        return replace(self, predictors=tuple(predictors), textbook=textbook)

    @property
    def learned_correlations(self) -> dict[tuple[int, int], tuple[float, float]]:
        """Give the estimated correlation of each pair of terms' errors, with its standard error."""
        return {
            (joint.members[a], joint.members[b]): (
                joint.error_corr[a, b],
                joint.error_corr_se[a, b],
            )
            for joint in self.joints
            for a, b in zip(*np.nonzero(np.triu(joint.error_corr_se)), strict=True)
        }

    @property
    def parts(self) -> list[tuple[ErrorModel, Array]]:
        """List the models of the continuous true values, each with every predictor's
        share in it.
        """
        shares = np.array([each.model_weights.general for each in self.predictors])
        general = ErrorModel(self.predictors, self.joints), shares
        return [general] if self.textbook is None else [general, (self.textbook, 1 - shares)]

    @property
    def for_fitting(self) -> ErrorModel:
        """Keep only as much of each general model as the coefficients need."""
        needs_all = all(each.model_weights.beyond_moments == 1 for each in self.predictors)
        return self if self.textbook is None or needs_all else self._nearer_textbook

    @cached_property
    def _nearer_textbook(self) -> ErrorModel:
        assert self.textbook is not None
        all_weights = [each.model_weights for each in self.predictors]
        if not any(each.beyond_moments for each in all_weights):
            return replace(self.textbook, classes=self.classes)
        predictors = (
            replace(
                predictor,
                model_weights=replace(
                    term_weights, general=term_weights.general * term_weights.beyond_moments
                ),
            )
            for predictor, term_weights in zip(self.predictors, all_weights, strict=True)
        )
        return replace(self, predictors=tuple(predictors))

    def terms(self, readings: Sequence[Readings], counts: Array) -> list[Term]:
        pairs = zip(self.predictors, readings, strict=True)
        return [predictor.applied_to(recorded, counts) for predictor, recorded in pairs]

    def posterior(self, sample: Sample) -> Posterior:
        """Give the distribution of the true values behind a sample's readings, which may be new."""
        marginals, correlation = self._joined(sample)
        shares = self.parts[0][1]
        if self.textbook is not None and shares.min() < 1:
            others, other_correlation = self.textbook._joined(sample)
            marginals = tuple(map(blended, marginals, others, shares))
            correlation = shares.prod() * correlation + (1 - shares.prod()) * other_correlation
        classes = None
        if self.classes is not None:
            centres = np.array([each.mean for each in marginals])
            classes = self.classes.posterior(sample.recorded, sample.counts, centres)
        return Posterior(marginals, correlation, classes)

    def _joined(self, sample: Sample) -> tuple[tuple[Marginal, ...], Array]:
        """Give each predictor's distribution under its general model, and their correlations by
        row.
        """
        terms = self.terms(sample.readings, sample.counts)
        marginals: dict[int, Marginal] = {}
        blocks = []
        for joint in self.joints:
            found, correlation = joint.marginals([terms[q] for q in joint.members])
            marginals.update(zip(joint.members, found, strict=True))
            codes = found[0].units.codes
            is_by_row = codes is None or len(correlation) == 1
            blocks.append(correlation if is_by_row else correlation[codes])
        whole = np.zeros((max(map(len, blocks), default=1), len(terms), len(terms)))
        for joint, block in zip(self.joints, blocks, strict=True):
            members = np.array(joint.members)
            whole[:, members[:, None], members] = block
        return tuple(marginals[q] for q in range(len(terms))), whole
