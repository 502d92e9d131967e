"""Blocks of nodes with their weights, and how finely to make them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from osmee.common.arrays import Array


@dataclass(frozen=True)
class Rule:
    """This says how finely to integrate.

    Attributes
    ----------
    refine : int
        Multiplies the number of nodes.
    reach : float
        How many SDs of each row's distribution the nodes cover on either side.
    draws, seed : int
        If `draws` is set, the nodes are that many Monte Carlo draws.
    cells : int
        Roughly the most nodes times rows in one block.
    """

    refine: int = 1
    reach: float = 6.0
    draws: int | None = None
    seed: int = 0
    cells: int = 30_000

    def sampled(self, weights: Array, units: Array) -> Array:
        """Give the nodes' weights (J, m) or, if draws are wanted, the share of those that each
        gets.
        """
        if self.draws is None:
            return weights
        # Draws among the nodes need only be counted, so their number costs no memory.
        rng = np.random.default_rng([self.seed, int(units[0])])
        return np.ascontiguousarray(rng.multinomial(self.draws, weights.T).T) / self.draws


@dataclass(frozen=True, eq=False)
class Nodes:
    """These are J possible true values for each of m rows, with their probabilities.

    Attributes
    ----------
    rows : (m,) array
    values : dict of (J, m) arrays
        By predictor. An array is (J, 1) when all rows share their nodes.
    weights : (J, m) array
    logged : frozenset
        The predictors whose distributions shift and stretch on the log scale.
    starts : array or None
        If rows share true values, each subject's rows are adjacent and start here.
    inner : int
        Runs of this many nodes differ only in the predictors that rows do not share.
    classes, within
        With misclassified factors, the nodes are those of `within`, repeated for each of this many
        combinations of true classes.
    grids : dict of pairs
        By predictor, a (J, G) matrix that takes a function at a few (G, m) values to the nodes.
    changed_motions : dict of pairs
        The `motions` of a predictor whose values have been `changed`.
    are_midpoints : bool
        Whether they are the middles of the pieces of a table's cells, and not a smooth lattice.
    """

    rows: Array
    values: dict[int, Array]
    weights: Array
    logged: frozenset[int]
    starts: Array | None = None
    inner: int = 1
    classes: int = 1
    within: Nodes | None = None
    grids: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    changed_motions: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    are_midpoints: bool = False

    @property
    def half(self) -> Array:
        """Mark a fair half of the nodes.

        That is every other one of a lattice, for one predictor or several. Every other midpoint
        would lie to one side in all cells, so those are taken from each side in turn.
        """
        place = np.arange(len(self.weights)) % (len(self.weights) // self.classes) // self.inner
        turns = place // 2 if (self.within or self).are_midpoints else 0
        return np.asarray((place + turns) % 2 == 0)

    def changed(self, predictor: int, change: Callable[[Array], Array], step: float) -> Nodes:
        """Replace each true value x by change(x), whose slope is taken over `step`."""
        x, motions = self.values[predictor], self.motions(predictor)
        reach = step * motions[0]
        slope = (change(x + reach) - change(x - reach)) / (2 * reach)
        return replace(
            self,
            values=self.values | {predictor: change(x)},
            grids={q: grid for q, grid in self.grids.items() if q != predictor},
            changed_motions={predictor: (slope * motions[0], slope * motions[1])},
        )

    def motions(self, predictor: int) -> tuple[Array, Array]:
        """Say how each node moves per unit change in its row's mean, and in its row's log SD."""
        if predictor in self.changed_motions:
            return self.changed_motions[predictor]
        x = self.values[predictor]
        working, speed = (np.log(x), x) if predictor in self.logged else (x, np.ones((1, 1)))
        return speed, speed * (working - (self.weights * working).sum(axis=0))


#: Blocks are built on demand, so that all of them need never be held at once.
Plan = list[Callable[[], Nodes]]


class Membership:
    """This lists the rows of each unit."""

    def __init__(self, codes: Array | None) -> None:
        self.shared = codes is not None
        self.mean_size = 1.0
        if codes is not None:
            self._order, self._sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
            self._first = np.cumsum(self._sizes) - self._sizes
            self.mean_size = float(self._sizes.mean())

    def rows(self, units: Array) -> tuple[Array, Array | slice, Array | None]:
        """Give the units' rows, each row's position among `units`, and where each unit starts."""
        if not self.shared:
            return units, slice(None), None
        sizes = self._sizes[units]
        starts, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(units)), sizes)
        within = np.arange(len(owner)) - starts[owner]
        return self._order[self._first[units][owner] + within], owner, starts

    def chunks(self, units: Array, nodes: float, rule: Rule) -> list[Array]:
        size = max(1, min(int(rule.cells / nodes), 8192) // max(1, int(self.mean_size)))
        return np.array_split(units, -(-len(units) // size)) if len(units) else []


def normalise(log_terms: Array, axis: int) -> tuple[Array, Array]:
    """Compute the log of a sum of exponentials, and each term's share of it."""
    peak = log_terms.max(axis=axis, keepdims=True)
    terms = log_terms - peak
    np.exp(np.maximum(terms, -200, out=terms), out=terms)
    total = terms.sum(axis=axis, keepdims=True)
    terms /= total
    return (peak + np.log(total)).squeeze(axis), terms


def weighted_shares(log_terms: Array, weights: Array) -> tuple[Array, Array]:
    """Do as `normalise` does for (J, m) terms times weights, without the weights' logs."""
    peak = log_terms.max(axis=0)
    terms = np.subtract(log_terms, peak, out=np.empty(weights.shape))
    np.exp(np.maximum(terms, -200, out=terms), out=terms)
    terms *= weights
    total = terms.sum(axis=0)
    if not total.min() > 1e-60:  # the peak has next to no weight, so the floor would count
        return normalise(log_terms + np.log(weights), 0)
    terms /= total
    return peak + np.log(total), terms
