"""Refit over several values of sigma_w (section 4 of the paper)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from osmee._errors import OsmeeError, check_alpha, is_number, listing, show
from osmee._refusals import refuse_pairs
from osmee._runtime import numerics
from osmee.diagnostics.variance_checks import TOO_LARGE
from osmee.diagnostics.warn import warn
from osmee.fitting.fitted import Fitted
from osmee.fitting.setup import Setup
from osmee.formula.correlations import find_predictor
from osmee.formula.specs import Formula
from osmee.results.curves.curve_views import View
from osmee.results.curves.traces import likely_span
from osmee.results.plots.axes import panels, plain
from osmee.results.plots.curve_plots import check_scale, draw_line, label_view, lines
from osmee.results.tables.coefficients import Coefficients
from osmee.results.tables.error_sizes import default_sigmas
from osmee.results.tables.refits import refit


class SensitivityResults:
    """Fits under several values of sigma_w, from `GAMResults.sensitivity`.

    Attributes
    ----------
    results : dict
        The `GAMResults` for each value of sigma_w that could be fitted.
    """

    def __init__(
        self,
        fitted: Fitted,
        sigma_w: Any,
        predictor: int,
        n_jobs: int | None,
        wrap: Callable[[Fitted], Any],
    ) -> None:
        fitted.setup.inputs.require_rows()
        self._predictor = predictor
        self._values = self._choose(fitted, sigma_w)
        self._notes: dict[Any, list[str]] = {}
        setups = {}
        for sigma in self._values:
            try:
                with numerics():
                    setups[sigma] = self._setup(fitted.setup, sigma)
            except OsmeeError as error:
                self._notes[sigma] = [str(error)]
        self._fits = refit(fitted, setups, n_jobs)
        for sigma, each in self._fits.items():
            self._notes[sigma] = [*each.setup.cautions, *each.cautions]
            # To try too large a value is the point of the exercise, so the note is enough.
            warn(*(f"At {self._label(sigma)}: {c}" for c in each.cautions if TOO_LARGE not in c))
        self.results = {sigma: wrap(each) for sigma, each in self._fits.items()}

    def _choose(self, fitted: Fitted, values: Any) -> list[Any]:
        return _choose_sigmas(fitted, self._predictor, values)

    def _setup(self, setup: Setup, value: Any) -> Setup:
        return setup.with_sigma(self._predictor, value)

    def _columns(self, value: Any) -> dict[str, float]:
        return {"sigma_w": value}

    def _label(self, value: Any) -> str:
        return ", ".join(f"{name}={own:g}" for name, own in self._columns(value).items())

    def _facts(self, fitted: Fitted | None, results: Any) -> dict[str, float]:
        if fitted is None:
            return {"reliability": np.nan, "edf": np.nan}
        smooths = fitted.setup.inputs.formula.smooths
        own = (
            c.label
            for c in fitted.columns.variables
            if smooths[c.smooth].predictor == self._predictor
        )
        labels = [p + label for label in dict.fromkeys(own) for p in fitted.setup.class_prefixes]
        reliability = results.reliability.iloc[self._predictor]
        return {"reliability": reliability, "edf": results.edf[labels].sum()}

    def _curves(self, fitted: Fitted) -> list[Any]:
        smooths = fitted.setup.inputs.formula.smooths
        return [c for c in fitted.columns.curves if smooths[c.smooth].predictor == self._predictor]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the fits.

        Returns
        -------
        pandas.DataFrame
            A row for each value: ``sigma_w``, ``reliability``, the term's ``edf``, ``deviance``,
            ``converged``, each linear coefficient with its standard error, and a ``note`` that
            says why a value could not be fitted or should not be trusted. For an ``mc`` term the
            rates take the place of the first three.
        """
        rows = []
        for value in self._values:
            fitted, results = self._fits.get(value), self.results.get(value)
            row = self._columns(value) | self._facts(fitted, results)
            row |= {"deviance": np.nan, "converged": False}
            if fitted is not None and results is not None:
                coefficients = Coefficients(fitted)
                row |= {"deviance": results.deviance, "converged": results.converged}
                for name in coefficients.params.index[coefficients.linear]:
                    column = f"coef({name})" if name in (*row, "note") else name
                    row |= {
                        column: coefficients.params[name],
                        f"se({name})": coefficients.bse[name],
                    }
            rows.append(row)
        return pd.DataFrame(rows).assign(note=[" ".join(self._notes[s]) for s in self._values])

    def plot(
        self,
        *,
        which: str | None = None,
        ax: Any = None,
        ref: Any = None,
        exp: bool = False,
        alpha: float = 0.05,
    ) -> Any:
        """Overlay the curves, with their bands.

        Parameters
        ----------
        which : {"mean", "linear"}, optional
            The response scale, with other terms at their averages, or the link scale. The default
            is the first, unless `ref` or `exp` is given.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each curve of the term.
        ref, exp, alpha
            As for `GAMResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from matplotlib import colormaps

        view = View(ref, None, exp)
        which = which or ("mean" if ref is None and not exp else "linear")
        check_scale(which, view)
        if not self._fits:
            raise OsmeeError("No value of sigma_w could be fitted. See to_frame() for why.")
        first, middle = (self._fits[sorted(self._fits)[at]] for at in (0, len(self._fits) // 2))
        if not self._curves(middle):
            raise OsmeeError(
                "This term has only a surface or random curves. Use plot() on each of results."
            )
        span = likely_span(middle, self._curves(middle)[0])
        view, alpha = view.resolved(middle, self._curves(middle)[0]), check_alpha(alpha)
        with numerics():
            drawn = {
                sigma: lines(fitted, self._curves(fitted), which, alpha, span, view)
                for sigma, fitted in self._fits.items()
            }
        figure, axes = panels(len(next(iter(drawn.values()))), ax)
        colours = colormaps["viridis"](np.linspace(0, 0.88, len(drawn)))
        for number, panel in enumerate(axes):
            for (sigma, own), colour in zip(drawn.items(), colours, strict=True):
                name, frame = own[number]
                reliability = self.results[sigma].reliability.iloc[self._predictor]
                label = f"{sigma:.3g} ({reliability:.2f})"
                draw_line(panel, frame, {"color": colour, "label": label}, {}, shade=0.1)
            label_view(panel, first, self._curves(first)[0], which, view)
            panel.set_title(plain(name))
            panel.legend(title="sigma_w (reliability)", frameon=False, fontsize="small")
        return figure

    def __repr__(self) -> str:
        table = self.to_frame()
        notes = (
            f"{self._label(s)}: {note}"
            for s, note in zip(self._values, table.pop("note"), strict=True)
            if note
        )
        return "\n".join([table.to_string(index=False), *notes])


def choose_predictor(formula: Formula, term: Any) -> int:
    if not formula.latent:
        raise OsmeeError("sensitivity() needs an me() term. Write me(x, sigma_w=0) for s(x).")
    predictor = 0 if term is None and len(formula.latent) == 1 else find_predictor(formula, term)
    if predictor is None:
        raise OsmeeError(
            f"sensitivity: term={show(term)} must name the predictor whose sigma_w is to vary, "
            f"one of {listing(spec.label for spec in formula.latent)}."
        )
    spec = formula.errors[predictor]
    options = {
        f"{name}=": bool(getattr(spec, name)) for name in ("truth", "reference", "instrument")
    }
    refuse_pairs({"sensitivity()": True, f'error="{spec.error}"': True, **options}, spec.label)
    return predictor


def _choose_sigmas(fitted: Fitted, number: int, sigma_w: Any) -> list[float]:
    if sigma_w is None:
        sigma_w = default_sigmas(fitted.setup.error_model.predictors[number])
    values = list(sigma_w) if np.iterable(sigma_w) and not isinstance(sigma_w, str) else [sigma_w]
    if not values or not all(is_number(value) and 0 <= value < np.inf for value in values):
        raise OsmeeError(
            f"sensitivity: sigma_w={show(sigma_w)} must list standard deviations, finite and not "
            "negative, such as [0, 1, 2]."
        )
    return list(dict.fromkeys(map(float, values)))
