"""What the first stage says of each training row's true value or true class."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError, listing, show
from osmee.common.runtime import numerics
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.correlations import find_factor, find_predictor


def latent_frame(fitted: Fitted, term: Any) -> pd.DataFrame:
    """Tabulate each row's posterior mean and SD, or its probability of each class."""
    inputs = fitted.setup.inputs
    formula, labels = inputs.formula, inputs.training.labels
    if (factor := find_factor(formula, term)) is not None:
        levels = [inputs.linear.levels[spec.label] for spec in formula.factors]
        with numerics():
            joint = fitted.posterior.class_probabilities.reshape(*map(len, levels), -1)
        by_level = np.moveaxis(joint, factor, 0).reshape(len(levels[factor]), -1, len(labels))
        return pd.DataFrame(by_level.sum(axis=1).T, labels, list(levels[factor]))
    if (predictor := find_predictor(formula, term)) is None:
        known = listing(spec.label for spec in formula.latent) or "none"
        raise OsmeeError(
            f"{show(term)} is not an me() term, nor an mc() one. The model has: {known}."
        )
    with numerics():
        mean, sd = fitted.posterior.moments(predictor)
    return pd.DataFrame({"mean": mean, "sd": sd}, labels)
