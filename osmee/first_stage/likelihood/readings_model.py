"""A model of the readings, and what a criterion for fitting it must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee.common.arrays import Array
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.error_design import ErrorDesign


class ReadingsModel(NamedTuple):
    """This pairs an error design with an exposure model, whose parameters follow the design's."""

    error: ErrorDesign
    exposure: Exposure

    @property
    def n_parameters(self) -> int:
        return self.error.n_parameters + self.exposure.n_parameters

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """Split a (P, ...) array into the error's rows and the exposure's."""
        return vectors[: self.error.n_parameters], vectors[self.error.n_parameters :]

    def moved(self, change: Array) -> ReadingsModel:
        error, exposure = self.split(change)
        return ReadingsModel(self.error.moved(error), self.exposure.moved(exposure))


class Derivatives(NamedTuple):
    """This holds a criterion's value, with its gradient (D,) and information (D, D) along axes."""

    value: float
    gradient: Array
    information: Array


class Contribution(NamedTuple):
    """This is what m units add to a criterion. Their (D, m) `scores` are not yet weighted."""

    units: Array
    value: float
    scores: Array
    information: Array


class Criterion(ABC):
    """A criterion is a log likelihood, or something that is maximised as one is."""

    study: Study

    @abstractmethod
    def contributions(self, model: ReadingsModel, axes: Array) -> Iterator[Contribution]:
        """Give each batch of units' part of the criterion, with derivatives along (P, D) axes."""

    def derivatives(self, model: ReadingsModel, axes: Array) -> Derivatives:
        weights, size = self.study.counts * self.study.weights, axes.shape[1]
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for part in self.contributions(model, axes):
            value += part.value
            gradient += part.scores @ weights[part.units]
            information += part.information
        return Derivatives(float(value), gradient, information)

    def unit_scores(self, model: ReadingsModel, axes: Array) -> Array:
        """Give the units' (D, u) scores, with the sampling weights but not the frequencies."""
        result = np.zeros((len(self.study.counts), axes.shape[1]))
        for part in self.contributions(model, axes):
            ones = np.ones(len(part.units))
            units, owners = np.unique(part.units, return_inverse=True)
            result[units] += (
                sparse.csr_array((ones, (owners, np.arange(len(ones))))) @ part.scores.T
            )
        return result.T * self.study.weights
