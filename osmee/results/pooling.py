"""Rubin's rules over fits to multiply imputed data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_alpha, check_count, show
from osmee.common.runtime import numerics
from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.averages.across_fits import AcrossFits, Tabulate
from osmee.results.curves.curve_views import View, grid
from osmee.results.curves.traces import axis_values, likely_span, traces
from osmee.results.gam_results import GAMResults
from osmee.results.plots.axes import panels
from osmee.results.plots.curve_plots import draw_line, label_view
from osmee.results.reports.summary_layout import GAMSummary, Panel, number
from osmee.results.tables.coefficients import Coefficients
from osmee.results.tables.ratios import check_ratios, ratio_name


class _Pooled(NamedTuple):
    value: Array
    se: Array
    df: Array

    @classmethod
    def of(cls, values: Array, errors: Array, complete_df: float) -> _Pooled:
        """Pool (m, k) estimates and their standard errors by Rubin's (1987) rules.

            total = mean(se^2) + (1 + 1/m) var(estimates),    g = the second part's share of it,
            1 / df = g^2 / (m - 1) + (v + 3) / (v (v + 1) (1 - g)),

        where v is the degrees of freedom without missing data (Barnard and Rubin, 1999).
        """
        m, v = len(values), complete_df
        between = (1 + 1 / m) * values.var(axis=0, ddof=1)
        total = (errors**2).mean(axis=0) + between
        share = between / np.where(total > 0, total, 1)
        inverse = share**2 / (m - 1) + (1 + 2 / (v + 1)) / v / np.maximum(1 - share, 1e-12)
        return cls(values.mean(axis=0), total**0.5, 1 / np.maximum(inverse, 1e-12))

    def frame(self, alpha: float, exp: bool) -> pd.DataFrame:
        margin = stats.t.isf(check_alpha(alpha) / 2, self.df) * self.se
        fit, se, low, high = self.value, self.se, self.value - margin, self.value + margin
        if exp:
            fit, se, low, high = np.exp(fit), se * np.exp(fit), np.exp(low), np.exp(high)
        return pd.DataFrame({"fit": fit, "se": se, "lower": low, "upper": high})


def _logs(values: Array, errors: Array) -> tuple[Array, Array]:
    """Give the logs of the positive values, with their standard errors by the delta method."""
    positive = np.where(values > 0, values, 1)
    return np.log(positive), errors / positive * (values > 0)


def _complete_df(fits: list[Fitted]) -> float:
    """Give the complete data's degrees of freedom.

    A survey has its own. Otherwise, as in mice, they are the rows less the edf, or in a Cox model
    the events.
    """
    first = fits[0]
    if first.df < np.inf:
        return first.df
    is_cox = first.estimate.family.is_hazard
    size = first.setup.inputs.facts.events[not first.corrected] if is_cox else first.nobs
    return max(size - float(np.mean([each.estimate.edf for each in fits])), 1.0)


class PooledResults(AcrossFits):
    """This holds estimates that are pooled over imputations, from `osmee.pool`.

    Attributes
    ----------
    params, bse, pvalues, df : pandas.Series
        Of the linear terms. Each fit has its own basis, so a spline is pooled by its values, in
        `smooth`, and not by its coefficients.
    """

    def __init__(self, results: list[GAMResults]) -> None:
        self._results, fits = results, [each._state for each in results]
        self._fits, each = fits, [Coefficients(fitted) for fitted in fits]
        names = each[0].params.index[each[0].linear]
        values = np.array([single.params[single.linear] for single in each])
        errors = np.array([single.bse[single.linear] for single in each])
        self._linear = _Pooled.of(values, errors, _complete_df(fits))
        self.params, self.bse, self.df = (pd.Series(part, names) for part in self._linear)
        self.pvalues = pd.Series(2 * stats.t.sf(abs(self.params / self.bse), self.df), names)

    def _across(self, tabulate: Tabulate, alpha: float) -> pd.DataFrame:
        """Pool a table row by row. A positive ratio or a risk is pooled on the scale of its log."""
        tables = [tabulate(each) for each in self._results]
        pooled = tables[0].copy()
        if not all(each.index.equals(pooled.index) for each in tables):
            raise OsmeeError("The fits have different subgroups. Use a by= that was not imputed.")
        name = "risk" if "risk" in pooled else "estimate"
        values, errors = (np.array([each[key] for each in tables]) for key in (name, "se"))
        plain, logged = (
            _Pooled.of(*pair, _complete_df(self._fits)).frame(alpha, exp)
            for pair, exp in (((values, errors), False), (_logs(values, errors), True))
        )
        is_ratio = pooled.index.get_level_values(-1) == "ratio"
        is_logged = (is_ratio | (name == "risk")) & (values > 0).all(axis=0)
        pooled[[name, "se", "lower", "upper"]] = np.where(is_logged[:, None], logged, plain)
        if name == "risk":
            return pooled.assign(upper=pooled["upper"].clip(upper=1))
        return pooled.assign(naive=np.mean([each["naive"] for each in tables], axis=0))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the confidence intervals of the linear terms.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The lower ends in column 0, and the upper ends in column 1.
        """
        ends = self._linear.frame(alpha, False)[["lower", "upper"]]
        return pd.DataFrame(ends.to_numpy(), self.params.index)

    def summary(self, alpha: float = 0.05, *, exp: bool = False) -> GAMSummary:
        """Summarise the linear terms.

        Parameters
        ----------
        alpha, exp
            As for `GAMResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        first = self._fits[0]
        family, formula = first.estimate.family, first.setup.inputs.formula
        if exp:
            check_ratios(family)
        ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        rows = [["Linear terms", ratio_name(family) if exp else "coef", "std err", "df", "P>|t|"]]
        rows[0] += ends
        table = self._linear.frame(alpha, exp).to_numpy()
        for name, (fit, se, *limits), df, p in zip(
            self.params.index, table, self.df, self.pvalues, strict=True
        ):
            test = f"{df:.1f}" if df < 1e4 else "inf", f"{p:.3f}"
            rows.append([name, number(fit), number(se), *test, *map(number, limits)])
        facts = [
            ("Dep. Variable:", formula.shown_response),
            ("Family:", family.name),
            ("No. Observations:", f"{first.nobs:.10g}"),
            ("No. Imputations:", f"{len(self._fits)}"),
        ]
        notes = ["smooth() and plot() give the pooled curves."] * bool(first.columns.curves)
        cautions = (c for each in self._fits for c in (*each.setup.cautions, *each.cautions))
        notes += [f"Warning: {caution}" for caution in dict.fromkeys(cautions)]
        title = "GAM Results, Pooled by Rubin's Rules"
        return GAMSummary(title, formula.text, facts, [Panel("Linear terms", rows)], notes)

    def smooth(
        self,
        term: str,
        *,
        n: int = 200,
        alpha: float = 0.05,
        derivative: bool = False,
        at: Any = None,
        ref: Any = None,
        minus: Any = None,
        exp: bool = False,
    ) -> pd.DataFrame:
        """Pool a curve point by point, on the link scale.

        Parameters
        ----------
        term, n, alpha, derivative, at, ref, minus, exp
            As for `GAMResults.smooth`. The median is that of the first fit.

        Returns
        -------
        pandas.DataFrame
            As from `GAMResults.smooth`.
        """
        first, frames = self._fits[0], {}
        view, n = View(ref, minus, exp, derivative), check_count("n", n, 2, 100_000)
        with numerics():
            for label, curve, _ in view.shown(first, term):
                x = grid(first, curve, n, at)
                frames[label] = self._curve(label, view.resolved(first, curve), x, alpha)
        if len(frames) == 1:
            return next(iter(frames.values()))
        return pd.concat([f.assign(curve=label) for label, f in frames.items()], ignore_index=True)

    def _curve(self, label: str, view: View, x: Array, alpha: float) -> pd.DataFrame:
        linear, first = view._replace(exp=False), self._fits[0]
        each = [linear.frame(single, traces(single, label)[0], x, 0.05) for single in self._fits]
        values, errors = (np.array([single[name] for single in each]) for name in ("fit", "se"))
        frame = _Pooled.of(values, errors, _complete_df(self._fits)).frame(alpha, view.exp)
        frame.insert(0, "x", axis_values(first, traces(first, label)[0].curve, x))
        return frame

    def plot(
        self,
        term: str | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        derivative: bool = False,
        ref: Any = None,
        minus: Any = None,
        exp: bool = False,
        **style: Any,
    ) -> Any:
        """Draw each pooled curve with its band, in a panel of its own.

        Parameters
        ----------
        term, alpha, ax, derivative, ref, minus, exp, **style
            As for `GAMResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        first, view = self._fits[0], View(ref, minus, exp, derivative)
        shown = view.shown(first, term)
        view.check_one_variable(first, [trace.curve for trace in shown])
        figure, axes = panels(len(shown), ax, size=style.pop("figsize", None))
        with numerics():
            for panel, (label, curve, _) in zip(axes, shown, strict=True):
                resolved, x = (
                    view.resolved(first, curve),
                    np.linspace(*likely_span(first, curve), 200),
                )
                draw_line(panel, self._curve(label, resolved, x, alpha), {"color": "C0"}, style)
                label_view(panel, first, curve, "linear", resolved, label)
        return figure

    def __repr__(self) -> str:
        formula = self._fits[0].setup.inputs.formula.text
        return f"<PooledResults: {formula}, {len(self._fits)} imputations>"


def pool(results: Iterable[GAMResults]) -> PooledResults:
    """Combine fits of one model to multiply imputed frames, by Rubin's rules.

    Parameters
    ----------
    results : sequence of GAMResults
        At least two, with the same formula, family, design, weights and number of rows.

    Returns
    -------
    PooledResults

    Raises
    ------
    OsmeeError
        If the fits are not of the same model.
    """
    given = list(results) if np.iterable(results) else [results]
    if len(given) < 2 or not all(isinstance(each, GAMResults) for each in given):
        raise OsmeeError(
            f"pool() needs a list of at least two fitted models, but got {show(results)}. Fit the "
            "model to each imputed frame."
        )
    fits = [each._state for each in given]
    first = _identity(fits[0])
    for place, fitted in enumerate(fits):
        for name, value in _identity(fitted).items():
            if value != first[name]:
                raise OsmeeError(
                    f"pool(): the {name} of fit {place} is {show(value)}, but that of fit 0 is "
                    f"{show(first[name])}. Fit the same model to the same rows of each frame."
                )
    return PooledResults(given)


def _identity(fitted: Fitted) -> dict[str, Any]:
    inputs, coefficients = fitted.setup.inputs, Coefficients(fitted)
    return {
        "formula": "".join(inputs.formula.whole_text.split()),
        "family": (inputs.family.name, type(inputs.family.link).__name__),
        "correction": fitted.corrected,
        "method": fitted.settings.method,
        "design of the standard errors": fitted.clusters and fitted.clusters.description,
        "list of weights and offsets": sorted(inputs.arguments.items()),
        "error_corr": inputs.formula.correlations,
        "correlation": inputs.formula.series,
        "use of an outside study": inputs.outside is not None,
        "number of rows": round(fitted.nobs),
        "list of linear terms": list(coefficients.params.index[coefficients.linear]),
        "list of curves": [curve.label for curve in fitted.columns.curves],
    }
