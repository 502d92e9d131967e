"""Some rows at given coefficients, with the family held but for any nuisance."""

from __future__ import annotations

from collections.abc import Iterator

from osmee.common.arrays import Array
from osmee.responses.family import Family
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.block_likelihood import block_scores, nuisance_statistics
from osmee.solver.passes.blocks import Blocks
from osmee.solver.passes.scores import RowScores, likelihood_scores, quasi_scores
from osmee.solver.passes.state import State, make_pass
from osmee.solver.problem import Influences, Layout


class Standing:
    """This evaluates the equations of the mean without solving them, as a score test does."""

    def __init__(self, blocks: Blocks, family: Family, coef: Array) -> None:
        self.blocks, self.coef, self.layout = blocks, coef, Layout(blocks.problem, family)
        nuisance = blocks.problem.nuisance
        self.needs_scores = nuisance is not None or bool(family.parts)
        self.family = (
            family if nuisance is None else nuisance.maximised(family, self._expected, False)
        )

    def _expected(self, family: Family) -> Array:
        return self.blocks.by_row(
            lambda block: nuisance_statistics(BlockFit(block, self.layout, family, self.coef))
        )

    def state(self, influences: Influences | None = None) -> State:
        scorer = block_scores if self.needs_scores else None
        return make_pass(self.blocks, self.layout, self.coef, self.family, influences, scorer)

    def row_scores(self) -> Iterator[RowScores]:
        by_row = likelihood_scores if self.needs_scores else quasi_scores
        return by_row(self.blocks, self.layout, self.family, self.coef)
