"""Weights that look like sampling weights, and clusters that are too few."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from osmee.common.errors import listing
from osmee.data.design.survey import Clusters
from osmee.data.inputs import Inputs
from osmee.solver.passes.state import State
from osmee.solver.problem import Problem

_ADVICE = (
    "If they are sampling weights, the standard errors and the smoothness are wrong: give them as "
    "survey=osmee.Survey(weights=...)."
)
_FEWEST_CLUSTERS = 10
#: Wrong weights cost little unless the heavier rows have this many times those of the lighter.
_MATERIAL = 3.0


def frequency_cautions(inputs: Inputs) -> Iterator[str]:
    """Warn if frequency weights look like sampling weights.

    Frequencies are whole, and rows of continuous values are seldom all repeated.
    """
    sample = inputs.training
    if "freq_weights" not in inputs.arguments or np.ptp(counts := sample.counts) == 0:
        return
    columns = [*sample.response, *sample.linear, *sample.variables]
    distinct = len(counts) >= 50 and any(len(np.unique(c)) > 0.9 * len(counts) for c in columns)
    if (fractional := counts[np.abs(counts - np.rint(counts)) > 1e-8]).size:
        yield f"freq_weights repeat rows, but some are not whole ({fractional[0]:.4g}). {_ADVICE}"
    elif distinct and counts.min() > 1 and counts.mean() > 10:
        yield (
            f"freq_weights repeat every row {counts.min():g} times or more, though hardly any two "
            f"rows are alike. {_ADVICE}"
        )


def precision_cautions(problem: Problem, state: State) -> tuple[str, ...]:
    """Warn if variance weights do not act as precisions.

    Under true precisions, weighted residuals are no larger where the weights are larger.

    Under sampling weights their squares grow in proportion. This asks for half of that, at 0.1%.
    """
    weights, counts, family = problem.precision, problem.counts, state.family
    if np.ptp(weights) == 0 or problem.n_rows < 50:
        return ()
    if family.is_probability and not family.estimated:
        whole = np.allclose(weights, np.rint(weights))
        if whole or not np.isin(problem.response, (0, 1)).all():
            return ()
        return (f"The var_weights of a 0/1 response are trials, but are not whole. {_ADVICE}",)
    squares = (problem.response[0] - state.mean[0]) ** 2 / state.variance[0]
    heavy = np.log(weights) > np.average(np.log(weights), weights=counts)
    sizes, spreads = (
        np.average(v[heavy], weights=counts[heavy]) / np.average(v[~heavy], weights=counts[~heavy])
        for v in (weights, squares)
    )
    p_value = stats.mannwhitneyu(squares[heavy], squares[~heavy], alternative="greater").pvalue
    if not (sizes > _MATERIAL and spreads > sizes**0.5 and p_value < 0.001):
        return ()
    return (
        "var_weights are precisions, but the rows with larger weights are not that precise: their "
        f"weighted squared residuals are {spreads:.2g} times the others'. {_ADVICE}",
    )


def cluster_cautions(clusters: Clusters | None) -> Iterator[str]:
    if clusters is not None and clusters.twins:
        yield (
            f"The design has labels that differ only in case, spaces or form "
            f"({listing(clusters.twins)}). Each counts on its own, which splits a cluster in two "
            "and makes the standard errors too small. Tidy them."
        )
    if clusters is None or clusters.strata is not None or clusters.codes is None:
        return
    if clusters.codes.max() + 1 < _FEWEST_CLUSTERS:
        yield (
            f"The robust standard errors rest on only {clusters.codes.max() + 1} clusters, so they "
            "are unstable and too small on average. survey=osmee.Survey(psu=...) allows for that "
            "with Student's t."
        )
