"""A model as arrays, and the order of its coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from osmee.common.arrays import Array
from osmee.quadrature.classes import ClassPosterior
from osmee.quadrature.posterior import Posterior
from osmee.responses.dependence import Dependence
from osmee.responses.details import Details, Nuisance
from osmee.responses.family import Family
from osmee.solver.constraints import Cone
from osmee.terms.term import Constraint, NoisyTerm, Penalty

#: The unknown share of x's variance from which a fit is treated as fully noisy.
_NOISY = 0.05
#: Past this many rows, it pays to start from a subsample and to share work between rows.
LARGE = 50_000


@dataclass(frozen=True, eq=False)
class Effects:
    """These are the random effects that are solved block by block, d of them for each level.

    `codes` (n,) is each row's level, or -1 for an unseen one; `values` is (d, n). The effects
    of each of the `runs` have one variance. Those of the `terms` multiply functions of unknown true
    values, and their `values` are 0.
    """

    codes: Array
    values: Array
    levels: int
    runs: tuple[slice, ...]
    terms: tuple[NoisyTerm, ...] = ()


@dataclass(frozen=True, eq=False)
class Influences:
    """These are D directions of the error model. The first move true values, the rest classes.

    `moves` has, by predictor, the (D, n) changes in its rows' means and log SDs.
    """

    moves: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    classes: tuple[tuple[ClassPosterior, float], ...] = ()

    def __len__(self) -> int:
        return max((len(mean) for mean, _ in self.moves.values()), default=0) + len(self.classes)


@dataclass(frozen=True, eq=False)
class Problem:
    """This holds everything that the solver knows of a model and its data.

    Attributes
    ----------
    response : (K, n) array
    precision, counts, offset : (n,) arrays
        Variance weights, frequency weights and the offset.
    exact : (p0, n) array
        The columns that are known, which sit at `exact_columns` among all `width` columns.
    terms : tuple of NoisyTerm
        The other columns.
    details : Details or None
        What else the response holds, such as error bars or follow-up.
    known_slopes : dict of (n,) arrays
        By noisy predictor, a known coefficient of its true value: an offset that is not known.
    constraints : tuple of Constraint
    dependence : Dependence or None
        If the rows' residuals are correlated.
    first_stage : Influences
        The directions of the error model that the quasi-likelihood takes as random effects.
    parts : (width,) array or None
        If the family has further linear predictors, the number of each column's.
    """

    response: Array
    precision: Array
    counts: Array
    offset: Array
    exact: Array
    exact_columns: Array
    width: int
    terms: tuple[NoisyTerm, ...]
    penalties: tuple[Penalty, ...]
    effects: Effects | None
    posterior: Posterior | None
    details: Details | None = None
    known_slopes: dict[int, Array] = field(default_factory=dict)
    constraints: tuple[Constraint, ...] = ()
    dependence: Dependence | None = None
    first_stage: Influences = field(default_factory=Influences)
    parts: Array | None = None

    def deviance(self, family: Family, mean: Array, counts: Array | None = None) -> float:
        deviances = family.row_deviances(self.response, mean, self.precision, self.details)
        return float((deviances @ (self.counts if counts is None else counts)).sum())

    @cached_property
    def nuisance(self) -> Nuisance | None:
        return None if self.details is None else self.details.nuisance(self.counts, self.subjects)

    @property
    def n_rows(self) -> int:
        return len(self.counts)

    @cached_property
    def nobs(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def is_binary(self) -> bool:
        """Tell whether y is only ever 0 or 1, and so cannot be overdispersed in any family."""
        return bool(np.isin(self.response, (0, 1)).all() and self.precision.max() <= 1)

    @property
    def subjects(self) -> Array | None:
        """Give each row's subject, if rows share an unknown value."""
        return None if self.posterior is None else self.posterior.subjects

    @cached_property
    def copies(self) -> Array:
        """Say how often each row counts within its subject.

        The rest of its count is the subject's.
        """
        is_sampled = self.posterior is not None and any(u.is_sampled for u in self.posterior.units)
        return 1.0 * (self.counts > 0) if is_sampled else self.counts

    @cached_property
    def n_units(self) -> float:
        """Count the subjects if rows share true values, and otherwise the observations."""
        return self.nobs if self.subjects is None else float(self.subjects.max() + 1)

    @cached_property
    def noisiness(self) -> float:
        """Measure the noise from 0 to 1, so that what is done on its account can fade
        out with it.
        """
        if self.posterior is None:
            return 0.0
        return min(self.posterior.unknown_share / _NOISY, 1.0)


class Layout:
    """This gives each coefficient's place in the flat vector.

    The fixed part holds each linear predictor's columns, the cut points, then the family's free
    parameters if they are solved for jointly, and then the `moves` of the error model along any
    `influences`, each with a standard normal prior. The random part follows, level by level.
    Lambdas are ordered by predictor, and within it the penalised runs, then the block's effects.
    """

    def __init__(
        self,
        problem: Problem,
        family: Family,
        joint: bool = False,
        influences: Influences | None = None,
    ) -> None:
        self.predictors, self.width = family.n_predictors, problem.width
        self.design = slice(0, self.predictors * self.width)
        #: Each linear predictor has some of the columns, under one set of coefficients for them.
        parts = np.zeros(self.width, int) if problem.parts is None else problem.parts
        self.members = parts == np.arange(1 + len(family.parts))[:, None]
        self.cuts = slice(self.design.stop, self.design.stop + family.n_cuts)
        self.free = slice(self.cuts.stop, self.cuts.stop + (len(family.free) if joint else 0))
        self.has_free = self.free.stop > self.free.start
        self.influences = influences or Influences()
        self.moves = slice(self.free.stop, self.free.stop + len(self.influences))
        self.n_fixed = self.moves.stop
        effects = problem.effects
        self.levels, self.depth = (
            (0, 0) if effects is None else (effects.levels, len(effects.values))
        )
        self.size = self.n_fixed + self.levels * self.predictors * self.depth
        #: For each lambda, the coefficients that it penalises, and whose they are.
        self.penalties: list[slice | Array] = []
        self.owners: list[Penalty] = []
        self._block_penalties: set[int] = set()
        self._constraints = problem.constraints
        for predictor in range(self.predictors):
            base = predictor * self.width
            runs = (penalty.columns for penalty in problem.penalties)
            self.penalties += [slice(base + run.start, base + run.stop) for run in runs]
            self.owners += problem.penalties
            for run in () if effects is None else effects.runs:
                self._block_penalties.add(len(self.penalties))
                self.penalties.append(self._in_every_level(predictor, run))
                self.owners.append(Penalty(slice(0), random=True))

    def by_predictor(self, flat: Array) -> Array:
        """Give each linear predictor's (L, width) coefficients, with 0 outside its columns."""
        return np.asarray(flat[self.design].reshape(self.predictors, self.width) * self.members)

    def part_of(self, column: int) -> int:
        """Number a column's linear predictor among the further ones, or give 0."""
        return int(self.members[:, column].argmax())

    def _in_every_level(self, predictor: int, run: slice) -> slice | Array:
        first, stride = self.n_fixed + predictor * self.depth, self.predictors * self.depth
        if run.stop - run.start == 1:
            return slice(first + run.start, self.size, stride)
        return np.add.outer(np.arange(first, self.size, stride), np.r_[run]).ravel()

    @property
    def constrained(self) -> list[tuple[slice, Constraint]]:
        """List each constraint with its coefficients, predictor by predictor."""
        places = self.in_each_predictor([each.columns for each in self._constraints])
        return list(zip(places, self._constraints * self.predictors, strict=True))

    @cached_property
    def cone(self) -> Cone | None:
        if not self._constraints:
            return None
        places, constraints = zip(*self.constrained, strict=True)
        return Cone(np.r_[places], block_diag(*(each.rows for each in constraints)))

    def penalties_within(self, place: slice) -> Array:
        """Mark the penalties whose coefficients are all among these fixed ones."""
        inside = np.zeros(self.size, bool)
        inside[place] = True
        return np.array([inside[places].all() for places in self.penalties], bool)

    def in_each_predictor(self, runs: Sequence[slice]) -> list[slice]:
        """Give the places of these columns' coefficients, predictor by predictor."""
        bases = range(0, self.design.stop, self.width) if runs else ()
        return [slice(base + run.start, base + run.stop) for base in bases for run in runs]

    def in_block(self, penalty: int) -> bool:
        return penalty in self._block_penalties

    def random(self, flat: Array) -> Array:
        """Give the (levels, L d) view of the random part."""
        return flat[self.n_fixed :].reshape(self.levels, self.predictors * self.depth)

    def ridge(self, precisions: Array) -> Array:
        """Give the diagonal of the penalty matrix."""
        ridge = np.zeros(self.size)
        ridge[self.moves] = 1
        for place, precision in zip(self.penalties, precisions, strict=True):
            ridge[place] = precision
        return ridge
