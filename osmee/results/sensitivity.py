"""Refit over several values of sigma_w (section 4 of the paper)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osmee._errors import OsmeeError, check_choice, is_number, listing, show
from osmee._runtime import numerics, parallel_map
from osmee.diagnostics.variance_checks import TOO_LARGE
from osmee.diagnostics.warn import warn
from osmee.fitting.fitted import Fitted
from osmee.fitting.job import Job, fit
from osmee.fitting.setup import Setup
from osmee.formula.correlations import find_predictor
from osmee.formula.specs import Formula
from osmee.results.axes import panels, plain
from osmee.results.coefficients import Coefficients
from osmee.results.curves import likely_span
from osmee.results.plots import frame_the_curves, label_axes, lines
from osmee.solver.engine import choose_method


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
        engine = choose_method("pql", fitted.estimate.family, fitted.setup.inputs.event_history)
        settings = fitted.settings if fitted.corrected else replace(fitted.settings, method=engine)
        self._notes: dict[Any, list[str]] = {}
        setups = {}
        for sigma in self._values:
            try:
                with numerics():
                    setups[sigma] = self._setup(fitted.setup, sigma)
            except OsmeeError as error:
                self._notes[sigma] = [str(error)]
        naive = fitted.naive_estimate
        # Too small a sigma_w leaves the response overdispersed, which only harms the likelihood.
        jobs = (Job.of(setup, settings, fitted.clusters) for setup in setups.values())
        tasks = [
            (
                replace(job, guarded=job.guarded and settings.method == "likelihood"),
                setup.naive_columns,
                naive,
            )
            for job, setup in zip(jobs, setups.values(), strict=True)
        ]
        outcomes = parallel_map(fit, tasks, "sensitivity", n_jobs)
        self._fits = {
            sigma: Fitted(setup, settings, estimate, naive, clusters=fitted.clusters)
            for (sigma, setup), (estimate, _) in zip(setups.items(), outcomes, strict=True)
        }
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

    def plot(self, *, which: str = "mean", ax: Any = None) -> Any:
        """Overlay the curves.

        Parameters
        ----------
        which : {"mean", "linear"}, default "mean"
            The response scale, with other terms at their averages, or the link scale.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each curve of the term.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from matplotlib import colormaps

        check_choice("which", which, ("mean", "linear"))
        if not self._fits:
            raise OsmeeError("No value of sigma_w could be fitted. See to_frame() for why.")
        first, middle = (self._fits[sorted(self._fits)[at]] for at in (0, len(self._fits) // 2))
        if not self._curves(middle):
            raise OsmeeError("This term has only a surface. Draw each of results with its plot().")
        span = likely_span(middle, self._curves(middle)[0])
        drawn = {s: lines(f, self._curves(f), which, 0.05, span) for s, f in self._fits.items()}
        figure, axes = panels(len(next(iter(drawn.values()))), ax)
        colours = colormaps["viridis"](np.linspace(0, 0.88, len(drawn)))
        for number, panel in enumerate(axes):
            for (sigma, own), colour in zip(drawn.items(), colours, strict=True):
                name, frame = own[number]
                panel.plot(frame["x"], frame["fit"], color=colour, lw=1.8, label=f"{sigma:.3g}")
            frame_the_curves(panel, [own[number][1] for own in drawn.values()])
            label_axes(panel, first, self._curves(first)[0], which)
            panel.set_title(plain(name))
            panel.legend(title="sigma_w", frameon=False, fontsize="small")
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
    if (spec := formula.errors[predictor]).truth is not None:
        raise OsmeeError(
            f"sensitivity() is not supported with truth=: the validated rows of {spec.label} fix "
            "its error model. Use bootstrap() for that model's uncertainty."
        )
    return predictor


def _choose_sigmas(fitted: Fitted, number: int, sigma_w: Any) -> list[float]:
    if sigma_w is None:
        predictor = fitted.setup.error_model.predictors[number]
        sigma_w = (predictor.design.sigma / 2 or predictor.spread / 6) * np.arange(5)
    values = list(sigma_w) if np.iterable(sigma_w) and not isinstance(sigma_w, str) else [sigma_w]
    if not values or not all(is_number(value) and 0 <= value < np.inf for value in values):
        raise OsmeeError(
            f"sensitivity: sigma_w={show(sigma_w)} must list standard deviations, finite and not "
            "negative, such as [0, 1, 2]."
        )
    return list(dict.fromkeys(map(float, values)))
