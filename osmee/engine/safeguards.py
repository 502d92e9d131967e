"""How far one step may move the curves. This changes the path to a fit, not where it ends."""

from __future__ import annotations

import numpy as np

from osmee._arrays import Array, weighted_quantile
from osmee.engine.priors import has_natural_unit
from osmee.engine.problem import Layout, Problem
from osmee.families import Family
from osmee.families.inverse_links import is_log

#: The most that one step moves a noisy curve on the link scale, at these quantiles of x.
_STRIDE, _PROBED = 2.0, np.linspace(0.02, 0.98, 13)


class Safeguards:
    def __init__(self, problem: Problem, layout: Layout, family: Family) -> None:
        self.problem, self.layout, self.log = problem, layout, is_log(family.link)
        self.probes: list[tuple[slice, Array]] = []
        #: The longest safe move on the link scale.
        self.stride = _STRIDE if has_natural_unit(family) else np.inf
        for curve in problem.curves if self.stride < np.inf else ():
            assert problem.posterior is not None
            by, counts = curve.multiplier, problem.counts
            size = 1.0 if by is None else float(np.average(by**2, weights=counts)) ** 0.5
            x = weighted_quantile(problem.posterior.centre(curve.predictor), counts, _PROBED)
            self.probes.append((curve.columns, curve.basis(x) * size))

    def reach(self, step: Array) -> float:
        """How far a step moves the curves, as a multiple of the most that is safe."""
        design = step[self.layout.design].reshape(self.layout.predictors, -1)
        if self.problem.posterior is None and self.log:
            # One large y can throw a log mean far up, from where it returns by 1 an iteration.
            return float((design @ self.problem.exact).max()) / (2 * _STRIDE)
        moves = (np.abs(probe @ design[:, place].T).max() for place, probe in self.probes)
        return float(max(moves, default=0)) / _STRIDE
