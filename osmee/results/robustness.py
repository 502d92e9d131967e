"""One coefficient or curve, under each reasonable model of the error."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError, check_alpha
from osmee.common.runtime import numerics
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.setup import Setup
from osmee.fitting.variants import RESTATEMENTS, restated
from osmee.results.curves.claims import Claim, claims_of, verdict
from osmee.results.curves.curve_views import View
from osmee.results.curves.traces import traces
from osmee.results.plots.axes import panels, plain
from osmee.results.plots.range_plots import draw_curves, draw_estimates
from osmee.results.tables.refits import refit, refits

_PHRASES = {
    "naive": "the naive fit",
    "calibration": "regression calibration",
    "textbook": "the textbook model",
    "flexible x": "a flexible x",
    "growing error": "an error that grows with x",
    "default": "the default",
    "as fitted": "the model as fitted",
}
_COLOURS = dict(zip(_PHRASES, ["0.25", "C1", "C2", "C4", "C3", "C0", "C0"], strict=True))


class RobustnessResults:
    """This holds one estimate under several models of the error, from `GAMResults.robustness`.

    Attributes
    ----------
    results : dict
        The `GAMResults` for each model's name.
    notes : dict
        For each model, why it could not be fitted or should not be trusted, if there is a reason.
    """

    def __init__(
        self, fitted: Fitted, label: Any, n_jobs: int | None, wrap: Callable[[Fitted], Any]
    ) -> None:
        setup, specs = fitted.setup, fitted.setup.inputs.formula.errors
        setup.inputs.require_rows()
        if not specs:
            raise OsmeeError("robustness() needs an me() term. For mc(), use sensitivity().")
        is_calibration = fitted.settings.method == "calibration"
        setup.inputs.refuse({"robustness()": True, 'method="calibration"': is_calibration})
        self._claim = (
            claims_of(fitted, specs[0].label)[0] if label is None else Claim.named(fitted, label)
        )
        variants: dict[str, tuple[Callable[[], Setup], str | None]]
        variants = {"calibration": (partial(setup.with_errors, {}), "calibration")}
        variants |= {
            name: (partial(restated, setup, way), None) for name, way in RESTATEMENTS.items()
        }
        others, self.notes = refits(fitted, variants, "robustness", n_jobs)
        with numerics():
            corrected = fitted if fitted.corrected else refit(fitted, setup)
        is_default = all(
            (s.x_dist, s.error_dist, s.spread) == ("auto", "auto", None) for s in specs
        )
        self._fits = {
            "naive": fitted.naive,
            **others,
            "default" if is_default else "as fitted": corrected,
        }
        for name, each in others.items():
            if new := each.cautions_beyond(setup):
                self.notes[name] = " ".join(new)
        self.results = {name: wrap(each) for name, each in self._fits.items()}

    def to_frame(self, alpha: float = 0.05, exp: bool = False) -> pd.DataFrame:
        """Tabulate the coefficient or, for a curve, its top quartile against its bottom one.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        exp : bool, default False
            Whether to give odds, rate or hazard ratios.

        Returns
        -------
        pandas.DataFrame
            A row for each ``model`` that could be fitted, with ``estimate``, ``se``, ``lower``,
            ``upper`` and ``naive``.
        """
        with numerics():
            rows = [self._claim.row(each, check_alpha(alpha), exp) for each in self._fits.values()]
        frame = pd.DataFrame(rows, dtype=float).reset_index(drop=True)
        frame.insert(0, "model", [*self._fits])
        return frame

    def sentence(self, alpha: float = 0.05, exp: bool = False) -> str:
        """Say whether the conclusion holds under all of the models.

        Parameters
        ----------
        alpha, exp
            As for `to_frame`.

        Returns
        -------
        str
        """
        frame, name = self.to_frame(alpha, exp), self._claim.name(self._fits["naive"], exp)
        corrected, phrases = frame.estimate[1:], [f"under {_PHRASES[each]}" for each in self._fits]
        return (
            f"The {name} runs from {corrected.min():.3g} to {corrected.max():.3g} over "
            f"{len(corrected)} models of the error, against {frame.estimate[0]:.3g} without "
            f"correction; {verdict(frame, phrases, exp, 'under all of them')}."
        )

    def plot(
        self, *, ax: Any = None, ref: Any = None, exp: bool = False, alpha: float = 0.05
    ) -> Any:
        """Draw each model's estimate with its interval. For a curve, the curves come first.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for a coefficient, or two for a curve.
        ref, exp, alpha
            As for `GAMResults.plot`. The default `ref` is the median of the true values.

        Returns
        -------
        matplotlib.figure.Figure
        """
        frame, claim, corrected = self.to_frame(alpha, exp), self._claim, [*self._fits.values()][-1]
        if claim.is_curve and corrected.estimate.family.n_predictors == 1:
            figure, (left, forest) = panels(2, ax)
            # A reading in other units has no place on the axis of x.
            is_apart = any(spec.true_scale for spec in corrected.setup.inputs.formula.errors)
            fits = {
                name: each for name, each in self._fits.items() if name != "naive" or not is_apart
            }
            styles = [
                {"color": _COLOURS[name], "ls": "--" if name == "naive" else "-"} for name in fits
            ]
            view = View("median" if ref is None else ref, None, exp)
            labels = [traces(corrected, claim.label)[0].curve.label]
            with numerics():
                draw_curves([left], fits, styles, corrected, labels, "linear", view, alpha)
            left.legend(frameon=False, fontsize="small")
        else:
            figure, (forest,) = panels(1, ax, size=(6.4, 3.2))
        for place, name in enumerate(self._fits):
            draw_estimates(
                forest, [place], frame[place : place + 1], exp, True, color=_COLOURS[name]
            )
        forest.set_yticks(np.arange(len(frame)), frame["model"])
        forest.set_ylim(len(frame) - 0.5, -0.5)
        forest.set_xlabel(plain(fill(claim.name(corrected, exp), 45)))
        return figure

    def __repr__(self) -> str:
        notes = (fill(f"{name}: {note}", 88) for name, note in self.notes.items())
        table = (
            self.to_frame()
            .drop(columns="naive")
            .to_string(index=False, float_format="{:.3g}".format)
        )
        return "\n".join([table, fill(self.sentence(), 88), *notes])
