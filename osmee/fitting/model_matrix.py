"""Apply the columns to a sample, giving the solver its arrays."""

from __future__ import annotations

import numpy as np

from osmee.data.sample import Sample
from osmee.formula.specs import Formula
from osmee.quadrature.posterior import Posterior
from osmee.solver.problem import Effects, Problem
from osmee.terms.columns import Columns
from osmee.terms.term import Penalty


def build_problem(
    formula: Formula,
    columns: Columns,
    sample: Sample,
    posterior: Posterior | None,
    plug_in: bool = False,
) -> Problem:
    """Without a `posterior` the readings are taken as true; with `plug_in`, its centres are."""
    if posterior is not None:  # a predictor that no term uses only informs the others
        posterior = posterior.only({smooth.predictor for smooth in formula.smooths})
    noisy = [] if posterior is None or plug_in else posterior.noisy
    inputs = {curve: formula.smooths[curve.smooth].predictor for curve in columns.curves}
    terms = {c: c.noisy(q, sample) for c, q in inputs.items() if q is not None and q in noisy}
    known = np.ones(columns.width, bool)
    for curve in terms:
        known[curve.columns] = False
    n, position = len(sample.counts), np.cumsum(known) - 1
    exact = np.zeros((known.sum(), n))
    exact[: len(columns.kept)] = columns.linear(sample)
    penalties = []
    for curve, predictor in inputs.items():
        penalties += [Penalty(run, terms.get(curve)) for run in curve.penalties]
        if curve not in terms:
            x = sample.variables[curve.smooth]
            if posterior is not None and predictor is not None:
                x = posterior.centre(predictor)
            curve.fill(exact[position[curve.columns.start] :][: curve.basis.size], x, sample)
    for term, place in columns.dense.items():
        seen = np.flatnonzero(sample.groups[term] >= 0)
        exact[position[place.start] + sample.groups[term][seen], seen] = sample.slopes[term][seen]
        penalties.append(Penalty(place, random=True))
    effects = None
    if columns.block:
        first, values = columns.block[0], np.array([sample.slopes[term] for term in columns.block])
        effects = Effects(sample.groups[first], values, sample.levels[first])
    return Problem(
        sample.response,
        sample.precision,
        sample.counts,
        sample.offset,
        exact,
        np.flatnonzero(known),
        columns.width,
        tuple(terms.values()),
        tuple(penalties),
        effects,
        posterior if noisy else None,
        sample.details,
    )
