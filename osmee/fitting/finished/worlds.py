"""A fit's rows as they are, and as they would be if one variable were changed for everyone.

The change is made inside the response model alone. Each row keeps the distribution of its true
values, given its readings and its *actual* covariates, since a treatment does not move its own
confounder.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.data.design.selection import mean_codes
from osmee.data.sample import Sample
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.model_matrix import build_problem
from osmee.formula.specs import Formula
from osmee.quadrature.posterior import Posterior
from osmee.solver.problem import Problem
from osmee.terms.term_columns import Columns

Change = Callable[[Array], Array]

#: The parts of a sample through which a column reaches the response model.
_OF_THE_MEAN = ("offset", "linear", "variables", "by", "groups", "slopes", "strata", "reclassified")


@dataclass(frozen=True, eq=False)
class World:
    """This holds a fit's rows, their columns and their true values, any of which may be changed.

    If a column was changed, `given` has each term's (g, n) covariates of x as they would then be.
    """

    fitted: Fitted
    columns: Columns
    sample: Sample
    posterior: Posterior | None
    given: tuple[Array, ...] = ()

    @classmethod
    def actual(cls, fitted: Fitted, needs_shape: bool = False) -> World:
        """Give the rows as they are.

        A Gaussian line is fitted under a normal x. With `needs_shape`, x has its own all the same.
        """
        posterior = None
        if fitted.corrected:
            posterior = fitted.posterior if needs_shape else fitted.posterior_as_fitted
            posterior = posterior.keeping_nodes()
        return cls(
            fitted, fitted.columns, replace(fitted.population, corr=None, details=None), posterior
        )

    @property
    def problem(self) -> Problem:
        formula = self.fitted.setup.inputs.formula
        return build_problem(formula, self.columns, self.sample, self.posterior)

    def with_column(self, name: Hashable, values: pd.Series) -> World:
        """Replace an exact column, in every term that uses it."""
        inputs = self.fitted.setup.inputs
        evaluator, rows = inputs.evaluator, inputs.evaluator.training
        for code in codes_of_the_mean(inputs.formula):
            if name in evaluator.columns_of(code) and not evaluator.is_rowwise(code):
                raise OsmeeError(
                    f"{code} depends on all the rows, so it cannot follow a change of {name}. Use "
                    "center() or standardize(), which remember the data."
                )
        rows = rows._replace(columns=rows.columns | {name: values})
        changed = inputs.sample(rows, True, inputs.visits.training if inputs.visits else None)
        sample = replace(self.sample, **{part: getattr(changed, part) for part in _OF_THE_MEAN})
        return replace(self, sample=sample, given=tuple(each.given for each in changed.readings))

    def with_variable(self, label: str, change: Change) -> World:
        """Change the variable of the smooths with this label, which for me() is the true value."""
        posterior, variables = self.posterior, list(self.sample.variables)
        for at, smooth in enumerate(self.fitted.setup.inputs.formula.smooths):
            if smooth.label == label and posterior is not None and smooth.predictor is not None:
                posterior = replace(posterior, changes={smooth.predictor: change})
            elif smooth.label == label:
                variables[at] = change(variables[at])
        sample = replace(self.sample, variables=tuple(variables))
        return replace(self, sample=sample, posterior=posterior)

    def with_class(self, factor: int, level: int) -> World:
        """Give everyone one true class of a misclassified factor."""
        inputs, sample = self.fitted.setup.inputs, self.sample
        assert sample.reclassified is not None
        labels = [spec.label for spec in inputs.formula.factors]
        held = {labels[factor]: level}
        linear = inputs.linear.matrix(inputs.evaluator, inputs.evaluator.training, held)
        # Each combination of true classes takes the columns of the one that has this level.
        sizes = [len(inputs.linear.levels[label]) for label in labels]
        classes = np.indices(sizes).reshape(len(sizes), -1)
        classes[factor] = level
        changes = sample.reclassified[np.ravel_multi_index(tuple(classes), sizes)]
        changes = changes + (sample.linear - linear)[[*sample.changing]]
        return replace(self, sample=replace(sample, linear=linear, reclassified=changes))


def codes_of_the_mean(formula: Formula) -> list[str]:
    """List the exact expressions of the response model."""
    factors = {spec.label for spec in formula.factors}
    codes = [*mean_codes(formula), *formula.strata, *(s.by for s in formula.smooths if s.by)]
    return [code for code in dict.fromkeys(codes) if code not in factors]
