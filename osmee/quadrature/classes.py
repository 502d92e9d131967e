"""The exact sum over the true classes of misclassified factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from osmee.common.arrays import Array
from osmee.data.readings.reading_arrays import Units
from osmee.quadrature.nodes import Membership, Nodes, Plan, Rule, normalise


@dataclass(frozen=True, eq=False)
class ClassPosterior:
    """This gives the chances of C combinations of true classes, for each of u units.

    They are given the units' covariates and true values.

    Attributes
    ----------
    logits : (C, u) array
        Their log odds, with each noisy predictor at its centre in `centres` (Q, u).
    slopes : (C, Q) array
        How those change with each predictor, on its working scale.
    log_likelihood : (C, u) array
        The log probability of what was recorded, and validated.
    """

    logits: Array
    slopes: Array
    centres: Array
    log_likelihood: Array
    units: Units

    def plan(self, others: Plan | None, rule: Rule) -> Plan:
        """Join the classes to the blocks of the noisy predictors, if there are any."""
        if others is None:
            members = Membership(self.units.codes)
            chunks = members.chunks(np.arange(self.logits.shape[1]), 1, rule)
            others = [partial(_certain, members, units) for units in chunks]
        return [partial(self._joined, build) for build in others]

    def weights(self, nodes: Nodes) -> Array:
        """Give the (C J, m) joint probabilities of each class with each of the J `nodes`."""
        units = nodes.rows if self.units.codes is None else self.units.codes[nodes.rows]
        logits = self.logits[:, None, units]
        for q, x in nodes.values.items():
            gap = (np.log(x) if q in nodes.logged else x) - self.centres[q, units]
            logits = logits + self.slopes[:, q, None, None] * gap
        joint = (
            normalise(logits, 0)[1] * np.exp(self.log_likelihood[:, None, units]) * nodes.weights
        )
        return np.asarray(joint / joint.sum(axis=(0, 1))).reshape(-1, len(units))

    def _joined(self, build: Callable[[], Nodes]) -> Nodes:
        nodes, count = build(), len(self.logits)
        values = {q: np.tile(x, (count, 1)) for q, x in nodes.values.items()}
        grids = {q: (np.tile(to, (count, 1)), x) for q, (to, x) in nodes.grids.items()}
        return replace(
            nodes,
            grids=grids,
            values=values,
            weights=self.weights(nodes),
            classes=count,
            within=nodes,
        )


def _certain(members: Membership, units: Array) -> Nodes:
    rows, _, starts = members.rows(units)
    return Nodes(rows, {}, np.ones((1, len(rows))), frozenset(), starts)
