"""The first stage alone, as a description of a population and of its subgroups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array, least_squares_fit
from osmee.common.errors import OsmeeError, name_rows
from osmee.data.design.survey import Clusters
from osmee.data.group_columns import read_subgroups
from osmee.data.inputs import Inputs
from osmee.data.readings.reading_arrays import Readings
from osmee.data.sample import Sample
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.likelihood.labelling import labelled_sample
from osmee.first_stage.propagation.sources import first_stage_influences, of_the_shape_of_x
from osmee.fitting.finished.population_averages import Population
from osmee.fitting.setup import learn_errors


@dataclass(frozen=True, eq=False)
class Described:
    """This is one term of a first stage. `data` are the caller's, if they are still at hand."""

    inputs: Inputs
    model: ErrorModel
    predictor: int
    design: Clusters | None
    data: Any = None

    @cached_property
    def whole(self) -> Population:
        return self._population(self.model, self.inputs.training)

    def _population(self, model: ErrorModel, sample: Sample) -> Population:
        if self.inputs.formula.is_differential:  # only the labelled rows show the true values
            marginal = model.posterior(labelled_sample(sample)).marginals[self.predictor]
            return Population(self.predictor, marginal, [], self.design)
        posterior, design = model.posterior(sample), self.design
        if design is None and sample.subjects is not None:
            design = Clusters("HC0", "subjects", sample.subjects)
        influences = [*first_stage_influences(model, sample, posterior)]
        influences += of_the_shape_of_x(model, sample, posterior, self.predictor)
        return Population(self.predictor, posterior.marginals[self.predictor], influences, design)

    def groups(self, by: Any) -> tuple[Population, pd.Index, Array]:
        """Give the population, the levels of `by`, and (L, n) marks of each level's rows.

        A model of x that knows nothing of the groups would shrink them towards each other. So it is
        learned again with them among its covariates, unless they are there already.
        """
        levels, codes = read_subgroups(self.inputs, by, self.data)
        name = str(levels.name)
        marks, sample = codes == np.arange(len(levels))[:, None], self.inputs.training
        if (varies := self.whole.marginal.units.varies(1.0 * codes[None])).any():
            raise OsmeeError(
                f"by={name} changes within a subject in {name_rows(sample.labels, varies)}, but a "
                "subject has one true value. Use a column that describes the subjects."
            )
        given = np.vstack([np.ones(len(codes)), sample.readings[self.predictor].given])
        new = np.zeros((0, len(codes)))
        for mark in 1.0 * marks:
            if (
                np.abs(mark - least_squares_fit(mark, np.vstack([given, new]), sample.counts)).max()
                > 1e-6
            ):
                new = np.vstack([new, mark])
        if not len(new):
            return self.whole, levels, marks
        sample = replace(sample, readings=tuple(_with(each, new, name) for each in sample.readings))
        model = learn_errors(self.inputs.formula, self.inputs.family, sample)
        return self._population(model, sample), levels, marks


def _with(readings: Readings, covariates: Array, name: str) -> Readings:
    """Add covariates to the model of x. An outside study does not have them."""
    outside, to_learn = readings.outside, readings.given_to_learn
    if outside is not None:
        blank = np.pad(outside.given, ((0, len(covariates)), (0, 0)))
        outside = replace(outside, given=blank, has_covariates=False)
    return replace(
        readings,
        given=np.vstack([readings.given, covariates]),
        given_to_learn=None if to_learn is None else np.vstack([to_learn, covariates]),
        names=(*readings.names, *[name] * len(covariates)),
        outside=outside,
    )
