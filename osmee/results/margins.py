"""Average marginal effects: how the mean response moves when one column moves for everyone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_alpha
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.finished.standardisation import Standardisation
from osmee.fitting.finished.worlds import World
from osmee.inference.predictive.averaging import Averages
from osmee.inference.predictive.estimands import Estimand
from osmee.results.reports.summary_layout import GAMSummary, Panel
from osmee.results.tables.intervals import summarised, two_sided
from osmee.terms.curve import Curve
from osmee.terms.term_columns import Columns

#: Half the step of the derivative, in SDs of the column.
_STEP = 1e-4
#: As statsmodels spells them.
_COLUMNS = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
#: From the actual world and a step to the world after that step.
_Move = Callable[[World, float], World]
_AnyCurve = TypeVar("_AnyCurve", bound=Curve)


class MarginalEffects:
    """Average marginal effects, from `GAMResults.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : numpy.ndarray
        In the order of the rows of `summary_frame`.
    """

    def __init__(self, fitted: Fitted) -> None:
        fitted.setup.inputs.refuse({"get_margeff()": True})
        actual, names, parts = World.actual(fitted, needs_shape=True), [], []
        # As in statsmodels, the rows are taken as fixed. But their true values are not known, so as
        # those become noisy, the average is that of their population.
        noisiness = actual.problem.noisiness * fitted.settings.is_robust
        over = Standardisation(fitted, rows_are_fixed=not noisiness)

        @cache
        def effect(move: _Move, step: float) -> Estimand:
            ends = Averages.stacked([over.of(move(actual, each)) for each in (step, -step)])
            slopes = ends.combined(np.kron([1, -1], np.eye(len(ends.parts) // 2)) / (2 * step))
            return over.finished(slopes._replace(parts=noisiness * slopes.parts))

        for name, step, move, factor in _moves(fitted):
            of_move = effect(move, step)
            names.append(name)
            parts.append(
                of_move if factor is None else _times(of_move, factor, fitted.estimate.fixed)
            )
        if not parts:
            raise OsmeeError(
                "The model has no term but the intercept, so it has no marginal effect."
            )
        self._index, outputs = pd.Index(names), fitted.estimate.family.n_outputs
        if outputs > 1:
            classes = list(fitted.setup.inputs.facts.classes)
            self._index = pd.MultiIndex.from_product([classes, names], names=["endog", "exog"])
        order = np.arange(len(self._index)).reshape(-1, outputs).T.ravel()
        self._fitted = fitted
        self._estimand = Estimand.stacked(parts).combined(np.eye(len(order))[order])
        self.margeff, self.margeff_se = self._estimand.value, self._estimand.se(fitted.estimate)
        self.tvalues = self.margeff / self.margeff_se
        self.pvalues = two_sided(self.tvalues, fitted.df)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        numpy.ndarray
            A row for each effect, with its lower and upper end.
        """
        return np.column_stack(summarised(self._fitted, self._estimand, check_alpha(alpha))[2:])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            With statsmodels' columns, and a row for each linear column and each curve's variable.
        """
        parts = self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)
        return pd.DataFrame(np.column_stack(parts), self._index, _COLUMNS)

    def summary(self, alpha: float = 0.05) -> GAMSummary:
        """Summarise the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        frame, formula = self.summary_frame(alpha), self._fitted.setup.inputs.formula
        rows = [["", "dy/dx", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]
        for label, values in frame.iterrows():
            name = ": ".join(map(str, label)) if isinstance(label, tuple) else label
            rows.append([name, *(f"{value:.4g}" for value in values)])
        facts = [("Dep. Variable:", formula.shown_response), ("At:", "overall")]
        return GAMSummary("Average Marginal Effects", formula.text, facts, [Panel("", rows)], [])


def _shifted(fitted: Fitted, label: str, columns: Columns, step: float) -> Columns:
    """Give the columns as they would be if the variable of a smooth were larger by `step`."""
    smooths = fitted.setup.inputs.formula.smooths

    def moved(curve: _AnyCurve) -> _AnyCurve:
        basis = replace(curve.basis, origin=curve.basis.origin - step)
        return replace(curve, basis=basis) if smooths[curve.smooth].label == label else curve

    surfaces = (
        replace(s, margins=(moved(s.margins[0]), moved(s.margins[1]))) for s in columns.surfaces
    )
    curves = tuple(map(moved, columns.curves))
    random = {term: moved(curve) for term, curve in columns.random_curves.items()}
    return replace(columns, curves=curves, surfaces=tuple(surfaces), random_curves=random)


def _times(estimand: Estimand, factor: Array, fixed: Array) -> Estimand:
    """Multiply the estimand by factor @ fixed, by the product rule."""
    product = estimand.combined(np.eye(len(estimand.value)) * (factor @ fixed))
    return replace(product, jacobian=product.jacobian + np.outer(estimand.value, factor))


def _moves(fitted: Fitted) -> Iterator[tuple[str, float, _Move, Array | None]]:
    """List each effect's name, a small step, the world after a step, and any factor.

    A column that enters one linear predictor only through its coefficient b has the effect
    b * mean(d mu / d eta). All such columns share one move, of the offset, and b is their factor.
    """
    inputs, columns, sample = fitted.setup.inputs, fitted.columns, fitted.sample
    smooths = inputs.formula.smooths

    def shift_column(row: int, world: World, step: float) -> World:
        linear, name = sample.linear.copy(), inputs.linear.names[row]
        linear[row] += step
        by = [
            by_values + step if s.by == name and by_values is not None else by_values
            for s, by_values in zip(smooths, sample.by, strict=True)
        ]
        return replace(world, sample=replace(world.sample, linear=linear, by=tuple(by)))

    def shift_curves(label: str, world: World, step: float) -> World:
        return replace(world, columns=_shifted(fitted, label, columns, step))

    def shift_offset(world: World, step: float) -> World:
        return replace(world, sample=replace(world.sample, offset=sample.offset + step))

    # About the SD of one row's response on the link scale, which has y's units under the identity.
    link_unit = float(np.sqrt(fitted.nobs * fitted.estimate.covariance.diagonal()[0]))
    for place, (row, scale) in enumerate(zip(columns.kept, columns.scale, strict=True)):
        name = inputs.linear.names[row]
        if not inputs.linear.terms[row]:
            continue
        if inputs.family.n_predictors > 1 or any(smooth.by == name for smooth in smooths):
            yield name, _STEP * scale, partial(shift_column, row), None
        else:
            factor = (np.arange(len(fitted.estimate.fixed)) == place) / scale
            yield name, _STEP * link_unit, shift_offset, factor
    for label, unit in {smooths[c.smooth].label: c.basis.unit for c in columns.variables}.items():
        yield label, _STEP * unit, partial(shift_curves, label), None
