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
    """Its parameters are those of the error, and then those of x."""

    error: ErrorDesign
    exposure: Exposure

    @property
    def n_parameters(self) -> int:
        return self.error.n_parameters + self.exposure.n_parameters

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """The error's rows of a (P, ...) array, and the exposure's."""
        return vectors[: self.error.n_parameters], vectors[self.error.n_parameters :]

    def moved(self, change: Array) -> ReadingsModel:
        error, exposure = self.split(change)
        return ReadingsModel(self.error.moved(error), self.exposure.moved(exposure))


class Derivatives(NamedTuple):
    """A criterion's value, and its gradient (D,) and information (D, D) along some axes."""

    value: float
    gradient: Array
    information: Array


class Contribution(NamedTuple):
    """What m units add to a criterion. Their (D, m) `scores` are not yet weighted."""

    units: Array
    value: float
    scores: Array
    information: Array


class Criterion(ABC):
    """A log likelihood, or something that is maximised as one is."""

    study: Study

    @abstractmethod
    def contributions(self, model: ReadingsModel, axes: Array) -> Iterator[Contribution]:
        """With derivatives along the (P, D) axes."""

    def derivatives(self, model: ReadingsModel, axes: Array) -> Derivatives:
        weights, size = self.study.counts * self.study.weights, axes.shape[1]
        value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for part in self.contributions(model, axes):
            value += part.value
            gradient += part.scores @ weights[part.units]
            information += part.information
        return Derivatives(float(value), gradient, information)

    def unit_scores(self, model: ReadingsModel, axes: Array) -> Array:
        """(D, u), with the sampling weights but not the frequencies."""
        result = np.zeros((len(self.study.counts), axes.shape[1]))
        for part in self.contributions(model, axes):
            ones = np.ones(len(part.units))
            units, owners = np.unique(part.units, return_inverse=True)
            result[units] += (
                sparse.csr_array((ones, (owners, np.arange(len(ones))))) @ part.scores.T
            )
        return result.T * self.study.weights
