"""The weights under which an average over new rows is the population's."""

from __future__ import annotations

from typing import Any

import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.data.inputs import Inputs
from osmee.data.new_data import read_counts, read_trials
from osmee.diagnostics.of_data.new_rows import unweighted_cautions
from osmee.diagnostics.warn import warn


def population_shares(inputs: Inputs, data: Any, labels: pd.Index, complete: Array) -> Array:
    """Give the `complete` rows' shares, which add up to 1 and follow any weights and trials."""
    counts = read_counts(inputs, data, labels)
    if counts is None:
        warn(*unweighted_cautions(inputs, len(labels)))
    counts = (complete if counts is None else counts) * read_trials(inputs, data, labels)
    counts = counts[complete]
    if len(counts) and not counts.sum() > 0:
        raise OsmeeError("Every complete row has a weight of 0, so there is nothing to average.")
    return counts / counts.sum()
