"""The fitted model of the misclassified factors: their true classes, and how those are recorded."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from osmee.common.arrays import Array
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.first_stage.fitted.term_posterior import DELTA
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.quadrature.classes import ClassPosterior
from osmee.quadrature.posterior import Influence


def class_features(sizes: Sequence[int]) -> tuple[Array, Array]:
    """Build the (C, A) indicators of each factor's classes, and then of pairs of classes.

    It also gives the factor that each indicator belongs to, or -1 for a pair.
    """
    codes = np.indices(sizes).reshape(len(sizes), -1)
    mains = [np.eye(size)[classes, 1:] for size, classes in zip(sizes, codes, strict=True)]
    pairs = [(a[:, :, None] * b[:, None]).reshape(len(a), -1) for a, b in combinations(mains, 2)]
    owners = np.repeat(np.arange(len(sizes)), np.subtract(sizes, 1))
    features = np.hstack(mains + pairs)
    return features, np.pad(owners, (0, features.shape[1] - len(owners)), constant_values=-1)


def class_covariates(recorded: Sequence[Readings], units: Units, centres: Array) -> Array:
    """Stack the (g, u) covariates: a constant, each factor's own, and the noisy predictors."""
    return np.vstack([units.with_constant(np.vstack([each.given for each in recorded])), centres])


@dataclass(frozen=True, eq=False)
class ClassModel:
    """This is a multinomial model of the true classes, jointly for all factors.

    Attributes
    ----------
    coef : (A, g) array
        From `class_covariates` to the log odds of `class_features`.
    rates : tuple of (L, L) arrays
    shares : tuple of (L,) arrays
        Of each factor's true classes.
    uncertainty : Uncertainty or None
        Of `coef`, and then of the logs of all rates.
    """

    coef: Array
    rates: tuple[Array, ...]
    shares: tuple[Array, ...]
    uncertainty: Uncertainty | None = None

    @property
    def sizes(self) -> list[int]:
        return [len(each) for each in self.rates]

    def moved(self, change: Array) -> ClassModel:
        ends = np.cumsum([self.coef.size, *(each.size for each in self.rates)])
        coef, *parts, _ = np.split(change, ends)
        rates = [
            factor_rates * np.exp(p.reshape(factor_rates.shape))
            for factor_rates, p in zip(self.rates, parts, strict=True)
        ]
        return replace(
            self,
            coef=self.coef + coef.reshape(self.coef.shape),
            rates=tuple(each / each.sum(axis=1, keepdims=True) for each in rates),
        )

    def study(self, recorded: Sequence[Readings], units: Units, validated: bool = True) -> Array:
        """Give the (C, u) log probabilities of the records, given each combination of
        true classes.
        """
        codes, total = np.indices(self.sizes).reshape(len(self.rates), -1), np.zeros(())
        for rates, true, record in zip(self.rates, codes, recorded, strict=True):
            chance = rates[true][:, record.values[0, units.first_rows].astype(int)]
            if validated and record.truth is not None:
                known = units.known(record.truth)
                chance = chance * (np.isnan(known) | (known == true[:, None]))
            total = total + np.log(chance)
        return total

    def posterior(
        self, recorded: Sequence[Readings], counts: Array, centres: Array
    ) -> ClassPosterior:
        units, logits = (
            recorded[0].units(counts),
            class_features(self.sizes)[0] @ self.coef,
        )
        centres = np.reshape(centres, (-1, len(units.counts)))
        log_prior = logits @ class_covariates(recorded, units, centres)
        slopes = logits[:, logits.shape[1] - len(centres) :]
        return ClassPosterior(log_prior, slopes, centres, self.study(recorded, units), units)

    def influences(self, recorded: Sequence[Readings], at: ClassPosterior) -> Iterator[Influence]:
        assert self.uncertainty is not None
        directions, unit_influences = self.uncertainty
        for direction, scores in zip(directions.T, unit_influences, strict=True):
            other = self.moved(DELTA * direction)
            moved = other.posterior(recorded, at.units.row_counts, at.centres)
            yield Influence({}, {}, *at.units.by_row(scores), classes=(moved, DELTA))
