"""Give a problem the correlation between its rows that the model states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from osmee.common.arrays import Array, inverse_root
from osmee.data.sample import Sample
from osmee.formula.specs import Formula, SeriesSpec
from osmee.responses.autoregression import Autoregression, Chain
from osmee.responses.families.continuous import Gaussian
from osmee.responses.families.measured import ErrorBars
from osmee.responses.family import Family
from osmee.solver.problem import Problem

#: Where the search for a correlation and for its independent share begins.
_START = 0.5
_LEVEL = 0.05


def is_hidden_process(spec: SeriesSpec, family: Family) -> bool:
    """Tell whether the response has independent noise around an autocorrelated mean.

    A count or an event does, unless rho is stated, which is then that of the residuals themselves.
    """
    return spec.rho is None and not isinstance(family, Gaussian)


def with_dependence(
    problem: Problem, formula: Formula, sample: Sample, family: Family, found: Sequence[float] = ()
) -> Problem:
    """Give a problem its working correlation, at the parameters `found` or else at a start."""
    if formula.series is None or sample.series is None:
        return problem
    stated, chain = formula.series.rho, sample.series.chain(sample.counts > 0)
    rho, independent = found or (_START if stated is None else stated, _START)
    dependence = Autoregression(
        chain,
        is_stated=stated is not None,
        is_hidden=is_hidden_process(formula.series, family),
        foresight=_foresight(problem, chain),
        exposed=1.0 if isinstance(sample.details, ErrorBars) else problem.noisiness,
        rho=rho,
        independent=independent,
    )
    return replace(problem, dependence=dependence)


def _foresight(problem: Problem, chain: Chain) -> float:
    """Measure how much a row's neighbours say of its reading, beyond its own exact predictors.

    That is a partial correlation, less what chance would give. The neighbours' readings and their
    exact columns are tried in turn.
    """
    if (posterior := problem.posterior) is None:
        return 0.0
    centres = [posterior.centre(q) for q in posterior.noisy]
    centres += [] if posterior.classes is None else [*posterior.class_probabilities[1:]]
    readings, exact = np.array(centres)[:, chain.order], problem.exact[:, chain.order]
    known = _orthonormal(np.vstack([np.ones(len(chain.order)), exact]))
    readings = readings - readings @ known.T @ known

    follows = np.isfinite(chain.lags)
    earlier = np.roll(readings, 1, axis=1) * follows
    around = np.roll(exact, 1, axis=1) * follows + np.roll(exact * follows, -1, axis=1)
    reading_span, most = _orthonormal(readings), 0.0
    for others in earlier, around:
        both = _orthonormal(np.vstack([known, others]))
        if (added := len(both) - len(known)) > 0:
            chance = stats.chi2.isf(_LEVEL, added * len(reading_span)) / len(chain.order)
            most = max(most, ((reading_span @ both.T) ** 2).sum() - chance)
    return float(most**0.5)


def _orthonormal(rows: Array) -> Array:
    """Give (r, n) orthonormal rows with the span of the (p, n) `rows`."""
    return np.asarray(inverse_root(rows @ rows.T).T @ rows)
