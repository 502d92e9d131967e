"""The members of a results object that give a Cox model's absolute risks."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from osmee._errors import OsmeeError, check_alpha, show
from osmee._runtime import numerics
from osmee.results.plots.risk_plots import plot_risks
from osmee.results.reporting_members import ReportingMembers
from osmee.results.tables.risks import risk_frame
from osmee.results.tables.survival import plotted_times


class RiskMembers(ReportingMembers):
    def get_risk(
        self,
        data: Any,
        times: Any,
        *,
        competing: Any = (),
        average: bool = False,
        at: str | None = None,
        readings: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Give a Cox model's chance of the event by some times, with intervals.

        Parameters
        ----------
        data : DataFrame or mapping
            With the covariates and any strata, which are held fixed over time.
        times : float or sequence of float
            On the scale of the response's time.
        competing : sequence of GAMResults, optional
            The fits of the other causes, which make the risk a cumulative incidence.
        average : bool, default False
            Whether to average over the complete rows of `data`, which are taken as fixed.
        at, readings
            As for `predict`.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            Columns ``row``, ``time``, ``risk``, ``se``, ``lower`` and ``upper``.
        """
        others = list(competing) if np.iterable(competing) else [competing]
        if not all(isinstance(each, RiskMembers) for each in others):
            raise OsmeeError(f"competing={show(competing)} must list the other causes' fits.")
        if data is None:
            raise OsmeeError("get_risk() needs a frame of the rows whose risks you want.")
        fits = [each._state for each in (self, *others)]
        with numerics():
            return risk_frame(fits, data, times, average, at, readings, check_alpha(alpha))

    def plot_risk(self, data: Any, times: Any = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw each row's risk against time, with its band. The legend holds the rows' labels.

        Parameters
        ----------
        data
            As for `get_risk`.
        times : sequence of float, optional
            The default is 100 of them, up to the last event.
        ax : matplotlib.axes.Axes, optional
        **options
            ``competing``, ``average``, ``at``, ``readings`` and ``alpha``, as for `get_risk`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        times = plotted_times(self._state) if times is None else np.sort(np.ravel(times))
        return plot_risks(self._state, self.get_risk(data, times, **options), len(times), ax)
