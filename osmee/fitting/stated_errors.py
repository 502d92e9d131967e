"""The uncertainty of constants that a fit takes as given, such as a published sigma_w.

The fit is repeated with each constant moved by part of its standard error. If that moves the
coefficients by d for each standard error, their covariance gains d d'.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.data.sample import Sample
from osmee.formula.specs import Formula
from osmee.responses.families.misclassified import Misclassification


class Stated(NamedTuple):
    """This gathers all the parts of a model that hold such a constant."""

    formula: Formula
    sample: Sample


#: Moves one constant by a number of its standard errors. A negative number means less error.
Perturbation = Callable[[Stated, float], Stated]


def moves(stated: Stated) -> Iterator[Perturbation]:
    for number, spec in enumerate(stated.formula.errors):
        if spec.sigma_w_se:
            yield partial(_move_sigma, number)
        if spec.reliability_se:
            yield partial(_move_reliability, number)
        if spec.error_factor_se:
            yield partial(_move_factor, number)
    if isinstance(details := stated.sample.details, Misclassification):
        yield from (partial(_move_rate, at) for at in range(len(details.changes)))


def under_replicates(stated: Stated, ratios: Array) -> Iterator[Stated]:
    """Weigh the rows by each replicate in turn. `ratios` are its weights over the full ones."""
    for ratio in ratios:
        yield stated._replace(sample=stated.sample.reweighed(stated.sample.counts * ratio))


def _move_sigma(number: int, stated: Stated, z: float) -> Stated:
    """Move an error SD on the log scale, so that it stays positive.

    SDs by row keep their ratios.
    """
    readings = list(stated.sample.readings)
    sigma, se = readings[number].sigma, stated.formula.errors[number].sigma_w_se
    assert sigma is not None and se is not None
    typical = np.sqrt(np.nanmean(sigma**2)) or np.inf
    readings[number] = replace(readings[number], sigma=sigma * np.exp(z * se / typical))
    return stated._replace(sample=replace(stated.sample, readings=tuple(readings)))


def _move_reliability(number: int, stated: Stated, z: float) -> Stated:
    """Move a reliability on the logit scale, so that it stays between 0 and 1."""
    errors = list(stated.formula.errors)
    r, se = errors[number].reliability, errors[number].reliability_se
    assert r is not None and se is not None
    odds = (1 - r) / r * np.exp(z * se / (r * (1 - r)))
    errors[number] = replace(errors[number], reliability=float(1 / (1 + odds)))
    return stated._replace(formula=replace(stated.formula, errors=tuple(errors)))


def _move_factor(number: int, stated: Stated, z: float) -> Stated:
    errors = list(stated.formula.errors)
    factor = errors[number].error_factor * np.exp(z * errors[number].error_factor_se)
    errors[number] = replace(errors[number], error_factor=float(factor))
    return stated._replace(formula=replace(stated.formula, errors=tuple(errors)))


def _move_rate(level: int, stated: Stated, z: float) -> Stated:
    details = stated.sample.details
    assert isinstance(details, Misclassification)
    return stated._replace(sample=replace(stated.sample, details=details.moved(level, z)))
