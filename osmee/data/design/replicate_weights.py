"""A survey that states its design by replicate weights."""

from __future__ import annotations

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, refuse_rows
from osmee.data.columns import dtypes
from osmee.data.columns.table import Table
from osmee.data.design.survey import Clusters, Survey


def read_replicates(survey: Survey, table: Table, index: pd.Index, kept: Array) -> Clusters:
    """Read the replicate weights, for a fit to the rows at the positions `kept`.

    The degrees of freedom are as in R's survey: the rank of the replicate weights, less one.
    """

    def read(name: str) -> Array:
        column = table.column(name, index).iloc[kept].reset_index(drop=True)
        values = dtypes.as_numbers(dtypes.tidy(column, name, index[kept]), name, index[kept])
        bad = ~(np.isfinite(values) & (values >= 0))
        refuse_rows(bad, values, f"Survey: {name}", "a weight of 0 or more", index[kept])
        return values

    weights = np.array([*map(read, survey.replicates)])
    ratios = weights / (1 if survey.weights is None else read(survey.weights))
    if not 0.5 < (typical := float(np.median(ratios.mean(axis=0)))) < 2:
        raise OsmeeError(
            f"Survey: the replicate weights are typically {typical:.3g} times the weights. They "
            "must be whole weights: if they are factors, multiply them by the weights."
        )
    if (df := _rank(weights) - 1) < 1:
        raise OsmeeError("Survey: the replicate weights are all alike. Check their columns.")
    description = f"{len(weights)} replicate weights"
    strata = np.zeros(len(weights), int)
    return Clusters(
        "survey",
        description,
        None,
        strata,
        domain_df=float(df),
        ratios=ratios,
        scale=np.asarray(survey.scale, float),
    )


def _rank(weights: Array) -> int:
    """Count the replicates of which the earlier ones that count leave more than 1e-5.

    That is the rule of R's qr(tol=1e-5). The triangle of a QR has the same lengths and angles as
    the replicates, but its diagonal does not give the rank.
    """
    columns = np.asarray(np.linalg.qr(weights.T, mode="r"))
    basis = np.zeros((0, len(columns)))
    for column in columns.T:
        left = column - (basis @ column) @ basis
        left -= (basis @ left) @ basis  # once more, for what rounding has left
        if (size := np.linalg.norm(left)) > 1e-5 * np.linalg.norm(column):
            basis = np.vstack([basis, left / size])
    return len(basis)
