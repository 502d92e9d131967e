"""Which equations a fit solves. Nothing else decides that."""

from __future__ import annotations

from enum import Enum, auto

from osmee.responses.family import Family


class Engine(Enum):
    #: The paper's: match the mean of y given w, weighing by its variance.
    TWO_MOMENTS = auto()
    #: The likelihood, from the start that two moments give.
    LIKELIHOOD_AFTER_MOMENTS = auto()
    #: The likelihood alone, for a response that two moments cannot describe.
    LIKELIHOOD = auto()
    #: Two moments and the correlation between rows, which has no likelihood.
    DEPENDENT_MOMENTS = auto()


def choose_method(wanted: str, family: Family, is_event_history: bool) -> str:
    """Choose the `method` that a fit uses and reports, given the one that was asked for.

    In an event history those who last longer have other true values, which only the likelihood
    allows for.
    """
    needs_likelihood = family.needs_likelihood or (is_event_history and family.has_likelihood)
    return "likelihood" if needs_likelihood and wanted == "pql" else wanted


def choose_engine(method: str, family: Family, is_noisy: bool, is_dependent: bool) -> Engine:
    """Choose the equations that a fit solves.

    Without noise every method maximises the likelihood. In an exponential family whose only
    parameter is its scale, two moments do just that.
    """
    if is_dependent:
        return Engine.DEPENDENT_MOMENTS
    if family.needs_likelihood:
        return Engine.LIKELIHOOD
    is_glm = family.is_exponential and not family.estimates_shape
    wants_likelihood = (
        method == "likelihood" if is_noisy and method != "calibration" else not is_glm
    )
    return Engine.LIKELIHOOD_AFTER_MOMENTS if wants_likelihood else Engine.TWO_MOMENTS
