"""Refit over several sets of misclassification rates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from osmee._errors import OsmeeError, check_choice
from osmee._refusals import refuse_pairs
from osmee.fitting.fitted import Fitted
from osmee.fitting.setup import Setup
from osmee.formula.factors import with_rates
from osmee.measurement.rates import in_level_order
from osmee.results.plots.axes import panels, plain
from osmee.results.sensitivity import SensitivityResults


class RateSensitivity(SensitivityResults):
    """Fits under several sets of rates, from `GAMResults.sensitivity` for an ``mc`` term.

    Attributes
    ----------
    results : dict
        The `GAMResults` for each pair of sensitivity and specificity, or each matrix as nested
        tuples, that could be fitted.
    """

    def _choose(self, fitted: Fitted, values: Any) -> list[Any]:
        self._spec = spec = fitted.setup.inputs.formula.factors[self._predictor]
        refuse_pairs({"sensitivity()": True, "truth=": spec.truth is not None}, spec.label)
        assert fitted.setup.error_model.classes is not None
        rates = fitted.setup.error_model.classes.rates[self._predictor]
        self._levels = fitted.setup.inputs.linear.levels[spec.label]
        if values is None:
            right = np.eye(len(rates))
            errors = rates - right if (rates != right).any() else 0.1 * (1 / len(rates) - right)
            values = [
                own for times in np.arange(5) / 2 if (own := right + times * errors).min() >= 0
            ]
        if isinstance(values, str | pd.DataFrame) or not (
            np.iterable(values) and (values := [*values])
        ):
            values = [None]
        found = []
        for value in values:
            if np.ndim(value) not in (1, 2) or (np.ndim(value) == 1 and len(value) != 2):
                raise OsmeeError(
                    f"sensitivity: the rates of {spec.label} must list pairs of sensitivity and "
                    "specificity, such as [(0.8, 0.9), (0.7, 0.9)], or matrices."
                )
            own = in_level_order(with_rates(spec, value, np.ndim(value) == 1), self._levels).round(
                12
            )
            pair = float(own[1, 1]), float(own[0, 0])
            found.append(pair if len(own) == 2 else tuple(map(tuple, own.tolist())))
        return list(dict.fromkeys(found))

    def _setup(self, setup: Setup, value: Any) -> Setup:
        return setup.with_factor(
            self._predictor, with_rates(self._spec, value, np.ndim(value) == 1)
        )

    def _columns(self, value: Any) -> dict[str, float]:
        if np.ndim(value) == 1:
            return {"sensitivity": value[0], "specificity": value[1]}
        return {f"correct[{level}]": value[at][at] for at, level in enumerate(self._levels)}

    def _facts(self, fitted: Fitted | None, results: Any) -> dict[str, float]:
        return {}

    def plot(
        self,
        *,
        which: str | None = "linear",
        ax: Any = None,
        ref: Any = None,
        exp: bool = False,
        alpha: float = 0.05,
    ) -> Any:
        """Draw the factor's coefficients, with their intervals, under each set of rates.

        Parameters
        ----------
        which : {"linear", "mean"}, default "linear"
            The coefficients are on the link scale in either case.
        ax : matplotlib.axes.Axes, optional
        ref : None
            Refused, since the formula sets a factor's reference level.
        exp, alpha
            As for `GAMResults.summary_frame`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("which", which or "linear", ("mean", "linear"))
        if ref is not None:
            raise OsmeeError(
                f"ref={ref!r} is for a curve. A factor is compared with its first level, so "
                "reorder its categories to choose another."
            )
        if not self.results:
            raise OsmeeError("No set of rates could be fitted. See to_frame() for why.")
        figure, (panel,) = panels(1, ax)
        fits, places = list(self.results.values()), np.arange(len(self.results))
        names = [name for name in fits[0].params.index if self._spec.label in name]
        for number, name in enumerate(names):
            table = pd.DataFrame([each.summary_frame(alpha, exp).loc[name] for each in fits])
            value, ends = table["estimate"].to_numpy(), table[["lower", "upper"]].to_numpy().T
            x = places + 0.3 * (number - (len(names) - 1) / 2) / len(names)
            panel.errorbar(x, value, np.abs(ends - value), fmt="o", label=plain(name))
        ticks = [
            "\n".join(f"{v:.3g}" for v in self._columns(each).values()) for each in self.results
        ]
        panel.set_xticks(places, ticks)
        panel.axhline(1 if exp else 0, color="0.45", lw=0.8, zorder=0)
        panel.set(
            xlabel=plain(", then ".join(self._columns(self._values[0]))),
            ylabel="ratio" if exp else "coefficient",
        )
        panel.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1))
        return figure
