"""Apply the columns to a sample, giving the solver its arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array
from osmee.data.sample import Sample
from osmee.formula.specs import Formula
from osmee.quadrature.posterior import Posterior
from osmee.responses.details import Details
from osmee.responses.families.measured import ErrorBars
from osmee.solver.problem import Effects, Problem
from osmee.terms.curve import Curve
from osmee.terms.effects import consecutive
from osmee.terms.noisy_factor import NoisyFactor
from osmee.terms.noisy_surface import NoisySurface
from osmee.terms.surface import Surface
from osmee.terms.term import NoisyTerm, Penalty
from osmee.terms.term_columns import Columns


def build_problem(
    formula: Formula,
    columns: Columns,
    sample: Sample,
    posterior: Posterior | None,
    plug_in: bool = False,
) -> Problem:
    """Build the solver's arrays from the columns and a sample.

    Without a `posterior` the readings are taken as true. With `plug_in`, its centres are.
    """
    if posterior is not None:  # a predictor that no term uses only informs the others
        posterior = posterior.only({smooth.predictor for smooth in formula.smooths})
    noisy = [] if posterior is None or plug_in else posterior.noisy

    def source(curve: Curve) -> int | Array:
        """Give the number of a variable that is not known, or else its values."""
        if (q := formula.smooths[curve.smooth].predictor) is None or posterior is None:
            return sample.variables[curve.smooth]
        return q if q in noisy else posterior.centre(q)

    sources: dict[Curve | None, int | Array] = {c: source(c) for c in columns.variables}
    terms: dict[Curve | Surface, NoisyTerm] = {
        c: c.noisy(q, sample) for c in columns.curves if isinstance(q := sources[c], int)
    }
    for surface in columns.surfaces:
        a, b = (sources[margin] for margin in surface.margins)
        if unknown := tuple(each for each in (a, b) if isinstance(each, int)):
            parts = surface.columns, surface.null_space, surface.margins[0].multiplier(sample)
            terms[surface] = NoisySurface(unknown, *parts, surface, (a, b))
    known = np.ones(columns.width, bool)
    linear, factors = _linear_columns(columns, sample, posterior, plug_in)
    for each in (*terms.values(), *factors):
        known[each.columns] = False
    n, position = len(sample.counts), np.cumsum(known) - 1
    exact = np.zeros((known.sum(), n))
    exact[: known[: len(linear)].sum()] = linear[known[: len(linear)]] if factors else linear
    penalties = []
    for curve_of in columns.smooths:
        penalties += [Penalty(run, terms.get(curve_of)) for run in curve_of.penalties]
        if curve_of not in terms:
            out = exact[position[curve_of.columns.start] :][
                : curve_of.columns.stop - curve_of.columns.start
            ]
            if isinstance(curve_of, Curve):
                curve_of.fill(out, np.asarray(sources[curve_of]), sample)
            else:
                a, b = (sources[margin] for margin in curve_of.margins)
                curve_of.fill(out, np.asarray(a), np.asarray(b), sample)
    for term, place in columns.dense.items():
        seen, levels = np.flatnonzero(sample.groups[term] >= 0), sample.levels[term]
        x = sources.get(columns.random_curves.get(term))
        values = columns.effect_values(term, sample, None if x is None else np.asarray(x))
        firsts = position[place.start] + levels * np.arange(len(values))[:, None]
        exact[firsts + sample.groups[term][seen], seen] = values[:, seen]
        sizes = dict(enumerate(levels * size for _, size in columns.runs(term)))
        penalties += [Penalty(run, random=True) for run in consecutive(place.start, sizes).values()]
    offset, details, known_slopes = _shared_errors(sample, noisy)
    return Problem(
        sample.response,
        sample.precision,
        sample.counts,
        offset,
        exact,
        np.flatnonzero(known),
        columns.width,
        (*terms.values(), *factors),
        tuple(penalties),
        _block_effects(columns, sample, sources),
        posterior if noisy or factors else None,
        details,
        known_slopes,
        tuple(curve.constraint for curve in columns.curves if curve.constraint is not None),
        parts=columns.parts,
    )


def _block_effects(
    columns: Columns, sample: Sample, sources: Mapping[Curve | None, int | Array]
) -> Effects | None:
    if not columns.block:
        return None
    values, terms = [], []
    for term, place in columns.in_block.items():
        if isinstance(source := sources.get(columns.random_curves.get(term)), int):
            terms.append(replace(columns.random_curves[term], columns=place).noisy(source, sample))
            values.append(np.zeros((columns.depth(term), len(sample.counts))))
        else:
            values.append(columns.effect_values(term, sample, source))
    sizes = (size for term in columns.block for _, size in columns.runs(term))
    runs, first = tuple(consecutive(0, dict(enumerate(sizes))).values()), columns.block[0]
    return Effects(
        sample.groups[first], np.vstack(values), sample.levels[first], runs, tuple(terms)
    )


def _linear_columns(
    columns: Columns, sample: Sample, posterior: Posterior | None, plug_in: bool
) -> tuple[Array, list[NoisyFactor]]:
    """Give the linear columns, and a term for each run of them that depends on a true class."""
    linear = columns.linear(sample)
    if posterior is None or posterior.classes is None or sample.reclassified is None:
        return linear, []
    places = np.flatnonzero(np.isin(columns.kept, sample.changing))
    changes = (
        sample.reclassified[:, np.isin(sample.changing, columns.kept)] / columns.scale[places, None]
    )
    if plug_in or not len(places) or posterior.unknown_share < 1e-12:
        linear[places] += np.einsum("cn,ckn->kn", posterior.class_probabilities, changes)
        return linear, []
    runs = np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) > 1) + 1)
    spans = [slice(places[run[0]], places[run[-1]] + 1) for run in runs]
    pairs = zip(spans, runs, strict=True)
    return linear, [
        NoisyFactor((), at, at, None, linear[at] + changes[:, run]) for at, run in pairs
    ]


def _shared_errors(
    sample: Sample, noisy: list[int]
) -> tuple[Array, Details | None, dict[int, Array]]:
    """Regress the response's error on the readings' errors, giving the offset, details and slopes.

    At a possible true value a reading's error is known, and so is part of the response's.
    """
    if sample.corr is None or not isinstance(bars := sample.details, ErrorBars) or not noisy:
        return sample.offset, sample.details, {}
    offset, variance, known_slopes = sample.offset, bars.variance, {}
    for q in noisy:
        readings, corr, slope = sample.readings[q], *sample.corr[:, q]
        if slope.any():
            assert readings.sigma is not None
            known_slopes[q] = (
                -slope * np.sqrt(bars.variance) / np.where(readings.sigma, readings.sigma, np.inf)
            )
            offset = offset - known_slopes[q] * readings.first
            variance = variance - bars.variance * slope * corr * (readings.sigma > 0)
    return offset, replace(bars, variance=variance), known_slopes
