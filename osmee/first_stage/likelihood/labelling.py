"""Weigh the labelled rows so that they stand for all the rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array
from osmee.data.labels import guesses_of, is_labelled
from osmee.data.sample import Sample
from osmee.first_stage.likelihood.sampling import gap_weights
from osmee.responses.cox.hazards import FollowUp


def labelled_sample(sample: Sample) -> Sample:
    """Give the sample with the true response, and with weight on its labelled rows alone.

    A row's weight is one over its chance of being labelled. Unless that is stated, it is estimated
    from the guesses and the response if it depends on them. The counts add up to Kish's effective
    number of labelled rows, so that formulas for frequencies hold roughly.
    """
    known, counts = is_labelled(sample), sample.counts
    weights: Array | None = 1.0 * known
    if sample.label_chance is not None:
        weights = np.where(known, 1 / sample.label_chance, 0)
    elif not known.all():
        seen = [guesses_of(sample), *[sample.response] * (sample.true_response is None)]
        weights = gap_weights(known, np.vstack(seen), np.ones((1, len(known))), counts)
    weights = 1.0 * known if weights is None else weights
    counts = counts * weights * (counts @ weights) / (counts @ weights**2)
    response = (
        sample.response
        if sample.true_response is None
        else np.where(known, sample.true_response, sample.response)
    )
    details = sample.details
    details = details.holding_ties(sample.counts) if isinstance(details, FollowUp) else details
    return replace(sample, counts=counts, response=response, details=details)
