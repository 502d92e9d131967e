"""The figure of absolute risks."""

from __future__ import annotations

from typing import Any

import pandas as pd

from osmee.common.errors import OsmeeError
from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.plots.axes import column_name, panels, plain


def plot_risks(fitted: Fitted, table: pd.DataFrame, n_times: int, ax: Any) -> Any:
    if (count := len(table) // n_times) > 10:
        raise OsmeeError(f"plot_risk() draws at most 10 rows, not {count}. Use average=True.")
    figure, (panel,) = panels(1, ax)
    for number in range(count):
        of_row, colour = table.iloc[number * n_times :][:n_times], f"C{number}"
        label = plain(of_row["row"].iloc[0])
        panel.step(of_row["time"], of_row["risk"], where="post", color=colour, label=label)
        band = {"step": "post", "color": colour, "alpha": 0.18, "lw": 0}
        panel.fill_between(of_row["time"], of_row["lower"], of_row["upper"], **band)
    time = column_name(fitted.setup.inputs.formula.response[-2])
    panel.set(xlabel=plain(time), ylabel="cumulative risk", ylim=(0, None))
    panel.legend(frameon=False, fontsize="small")
    return figure
