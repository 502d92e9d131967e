"""Refit over a range of error SDs, reliabilities or rates (section 4 of the paper)."""

from __future__ import annotations

from collections.abc import Callable
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError, check_alpha
from osmee.common.runtime import numerics
from osmee.diagnostics.of_fits.variance_checks import TooLarge
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.averages.across_fits import AcrossFits, Tabulate
from osmee.results.curves.claims import COLUMNS, Claim, claims_of, verdict, with_interval
from osmee.results.curves.curve_views import View
from osmee.results.curves.traces import traces
from osmee.results.plots.axes import panels, plain
from osmee.results.plots.curve_plots import check_scale
from osmee.results.plots.range_plots import draw_curves, draw_estimates
from osmee.results.tables.coefficients import Coefficients
from osmee.results.tables.refits import refits
from osmee.results.tables.variations import Range, Variation


class SensitivityResults(AcrossFits):
    """This holds fits under several sizes of error, from `GAMResults.sensitivity`.

    Attributes
    ----------
    results : dict
        The `GAMResults` for each value that could be fitted. For an ``mc`` term a value is a pair
        of sensitivity and specificity, or a matrix as nested tuples.
    """

    def __init__(
        self, fitted: Fitted, tried: Range, n_jobs: int | None, wrap: Callable[[Fitted], Any]
    ) -> None:
        self._fitted, self._range = fitted, tried
        variants = {each.key: (each.setup, None) for each in tried.variations}
        self._fits, self._notes = refits(fitted, variants, "sensitivity", n_jobs)
        for each in self._made:
            refit = self._fits[each.key]
            self._notes[each.key] = " ".join(refit.cautions_beyond(fitted.setup))
            # To try too large a value is the point of the exercise, so the note is enough.
            warn(*(f"At {each.label}: {c}" for c in refit.cautions if not isinstance(c, TooLarge)))
        self.results = {key: wrap(each) for key, each in self._fits.items()}

    @property
    def _made(self) -> list[Variation]:
        return [each for each in self._range.variations if each.key in self._fits]

    def _sizes(self, variation: Variation) -> dict[str, float]:
        """Give what was stated and, for an me() term, the other measure of its error."""
        if (number := self._range.predictor) is None:
            return variation.columns
        sizes = {"sigma_w": np.nan, "reliability": np.nan}
        if (results := self.results.get(variation.key)) is not None:
            sizes = {name: getattr(results, name).iloc[number] for name in sizes}
        return sizes | variation.columns

    def _across(self, tabulate: Tabulate, alpha: float) -> pd.DataFrame:
        """Stack the tables, under the values that could be fitted."""
        if not (made := self._made):
            raise OsmeeError("No value could be fitted. See to_frame() for why.")
        keys = [tuple(each.columns.values()) for each in made]
        tables = [tabulate(self.results[each.key]) for each in made]
        return pd.concat(tables, keys=keys, names=[*made[0].columns])

    def _claim(self, label: Any) -> Claim:
        if not self._fits:
            raise OsmeeError("No value could be fitted. See to_frame() for why.")
        if label is None:
            return claims_of(self._fitted, self._range.label)[0]
        return Claim.named(self._fitted, label)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the fits.

        Returns
        -------
        pandas.DataFrame
            A row for each value: ``sigma_w``, ``reliability``, the term's ``edf``, ``deviance``,
            ``converged``, each linear coefficient with its standard error, and a ``note`` that
            says why a value could not be fitted, or gives any warning that is new with it. For an
            ``mc`` term the rates take the place of the first three.
        """
        rows, smooths = [], self._fitted.setup.inputs.formula.smooths
        curves = self._fitted.columns.variables
        of_term = [c.label for c in curves if smooths[c.smooth].label == self._range.label]
        labels = [
            p + label for label in dict.fromkeys(of_term) for p in self._fitted.setup.class_prefixes
        ]
        for variation in self._range.variations:
            row = self._sizes(variation) | ({"edf": np.nan} if labels else {})
            row |= {"deviance": np.nan, "converged": False}
            if (results := self.results.get(variation.key)) is not None:
                coefficients = Coefficients(self._fits[variation.key])
                row |= {"edf": results.edf[labels].sum()} if labels else {}
                row |= {"deviance": results.deviance, "converged": results.converged}
                for name in coefficients.params.index[coefficients.linear]:
                    column = f"coef({name})" if name in (*row, "note") else name
                    row |= {
                        column: coefficients.params[name],
                        f"se({name})": coefficients.bse[name],
                    }
            rows.append(row)
        notes = [self._notes[each.key] for each in self._range.variations]
        return pd.DataFrame(rows).assign(note=notes)

    def summary_frame(
        self, label: str | None = None, alpha: float = 0.05, exp: bool = False
    ) -> pd.DataFrame:
        """Tabulate one coefficient across the range.

        Parameters
        ----------
        label : str, optional
            Any coefficient, such as a treatment's. For a curve, the number is its top quartile
            against its bottom one. The default is the term whose error varies.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        exp : bool, default False
            Whether to give odds, rate or hazard ratios.

        Returns
        -------
        pandas.DataFrame
            By the values that were tried: ``estimate``, ``se``, ``lower``, ``upper`` and ``naive``.
            They are NaN where there was no fit. For an ``me`` term, the other of ``sigma_w`` and
            ``reliability`` comes last.
        """
        claim, alpha, variations = self._claim(label), check_alpha(alpha), self._range.variations
        with numerics():
            rows = {key: claim.row(each, alpha, exp).to_dict() for key, each in self._fits.items()}
        frame = pd.DataFrame([rows.get(each.key, {}) for each in variations], columns=COLUMNS)
        frame = frame.join(pd.DataFrame([*map(self._sizes, variations)]))
        return frame.set_index([*variations[0].columns])

    def sentence(self, label: str | None = None, alpha: float = 0.05, exp: bool = False) -> str:
        """Say for a paper how one coefficient changes across the range.

        Parameters
        ----------
        label, alpha, exp
            As for `summary_frame`.

        Returns
        -------
        str
        """
        frame = self.summary_frame(label, alpha, exp).dropna(subset="estimate")
        stated = " and ".join(frame.index.names).replace("sigma_w", "error SD")
        names = ["at " + "/".join(f"{v:.3g}" for v in each.columns.values()) for each in self._made]
        low, high = frame.estimate.argmin(), frame.estimate.argmax()
        ends = [f"{with_interval(frame.iloc[at], alpha)} {names[at]}" for at in sorted({low, high})]
        variable = self._range.label.partition("(")[2][:-1]
        text = (
            f"As the assumed {stated} of {variable} varied, the "
            f"{self._claim(label).name(self._fitted, exp)} "
            f"{'ran from' if len(ends) > 1 else 'was'} {' to '.join(ends)}, against "
            f"{frame.naive.iloc[0]:.3g} without correction; "
            f"{verdict(frame, names, exp, 'at every value tried')}."
        )
        lost = [each.label for each in self._range.variations if each.key not in self._fits]
        return text + f" The data allow no fit at {' or '.join(lost)}." * bool(lost)

    def plot(
        self,
        label: str | None = None,
        *,
        which: str | None = None,
        ax: Any = None,
        ref: Any = None,
        exp: bool = False,
        alpha: float = 0.05,
    ) -> Any:
        """Draw a coefficient against the size of the error, or overlay a term's curves.

        Parameters
        ----------
        label : str, optional
            Any coefficient or curve. The default is the curve of the term whose error varies, or
            an ``mc`` term's coefficients.
        which : {"mean", "linear"}, optional
            For a curve: the response scale, with other terms at their averages, or the link scale.
            The default is the first, unless `ref` or `exp` is given.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each curve of the term.
        ref, exp, alpha
            As for `GAMResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        view, alpha = View(ref, None, exp), check_alpha(alpha)
        which = which or ("mean" if ref is None and not exp else "linear")
        check_scale(which, view)
        if not self._fits:
            raise OsmeeError("No value could be fitted. See to_frame() for why.")
        with numerics():
            if label is None and self._range.predictor is not None:
                return self._plot_curves(self._range.label, which, view, alpha, ax)
            if label is not None and (claim := self._claim(label)).is_curve:
                return self._plot_curves(claim.label, which, view, alpha, ax)
            if ref is not None:
                raise OsmeeError(
                    f"ref={ref!r} is for a curve. A factor is compared with its first level, so "
                    "reorder its categories to choose another."
                )
            shown = claims_of(self._fitted, self._range.label) if label is None else [claim]
            return self._plot_coefficients(shown, exp, alpha, ax)

    def _plot_curves(self, term: str, which: str, view: View, alpha: float, ax: Any) -> Any:
        from matplotlib import colormaps

        middle = self._fits[sorted(self._fits)[len(self._fits) // 2]]
        shown, fits = traces(middle, term), {}
        for each in self._made:
            fits[" / ".join(f"{v:.3g}" for v in self._sizes(each).values())] = self._fits[each.key]
        labels = [*dict.fromkeys(each.curve.label for each in shown)]
        outputs = middle.estimate.family.n_outputs
        figure, axes = panels(len(labels) * outputs if which == "mean" else len(shown), ax)
        styles = [{"color": each} for each in colormaps["viridis"](np.linspace(0, 0.88, len(fits)))]
        draw_curves(axes, fits, styles, middle, labels, which, view, alpha)
        for panel in axes:
            panel.legend(
                title=" / ".join(self._sizes(self._made[0])), frameon=False, fontsize="small"
            )
        return figure

    def _plot_coefficients(self, shown: list[Claim], exp: bool, alpha: float, ax: Any) -> Any:
        """Plot coefficients against the reliability or, for a factor, each set of rates in turn."""
        figure, (panel,) = panels(1, ax)
        variable = self._range.label.partition("(")[2][:-1]
        for number, claim in enumerate(shown):
            frame = self.summary_frame(claim.label, alpha, exp).dropna(subset="estimate")
            label = (
                plain(claim.label) if len(shown) > 1 else f"corrected, {100 * (1 - alpha):g}% CI"
            )
            if self._range.predictor is None:
                places = np.arange(len(frame)) + 0.3 * (number - (len(shown) - 1) / 2) / len(shown)
                draw_estimates(panel, places, frame, exp, label=label)
                ticks = ["\n".join(f"{v:.3g}" for v in e.columns.values()) for e in self._made]
                panel.set_xticks(range(len(frame)), ticks)
                panel.set_xlabel(
                    plain(f"assumed {', then '.join(frame.index.names)} of {variable}")
                )
            else:
                frame = frame.reset_index().sort_values("reliability")
                draw_estimates(panel, frame["reliability"], frame, exp, label=label, fmt="o-")
                panel.set_xlabel(plain(f"assumed reliability of {variable}"))
        name = "ratio" if exp else "coefficient"
        if len(shown) == 1:
            panel.axhline(frame["naive"].iloc[0], color="0.25", ls="--", lw=1.3, label="naive")
            name = shown[0].name(self._fitted, exp)
        panel.set_ylabel(plain(fill(name, 50)))
        panel.legend(
            frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2
        )
        return figure

    def __repr__(self) -> str:
        table = self.to_frame()
        pairs = zip(self._range.variations, table.pop("note"), strict=True)
        notes = (f"{each.label}: {note}" for each, note in pairs if note)
        return "\n".join([table.to_string(index=False), *notes])
