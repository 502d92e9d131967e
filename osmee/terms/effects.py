"""Random effects as the solver takes them: the largest grouping in a block, the rest as columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from osmee.common.errors import OsmeeError
from osmee.data.inputs import Inputs
from osmee.data.sample import is_nested


def block_terms(inputs: Inputs, depths: Sequence[int]) -> tuple[int, ...]:
    """Choose the random terms that are solved block by block.

    They are those of the grouping with most effects, among the groupings that keep whole any rows
    that share a true value or a series. A level of each term has `depths` effects.

    A noisy curve is integrated only in the block, so its grouping goes first.
    """
    sample, formula = inputs.training, inputs.formula
    sizes: dict[str, float] = {}
    for spec, codes, levels, depth in zip(
        formula.random, sample.groups, sample.levels, depths, strict=True
    ):
        if levels < 2:
            raise OsmeeError(f"{spec.label}: {spec.group} is constant, with one level. Remove it.")
        if sample.joined is None or is_nested(sample.joined, codes):
            sizes[spec.group] = sizes.get(spec.group, 0) + levels * depth
    noisy = [
        spec
        for spec in formula.random
        if spec.smooth is not None and formula.smooths[spec.smooth].predictor is not None
    ]
    largest = noisy[0].group if noisy else max(sizes, key=sizes.__getitem__, default=None)
    for spec in noisy:
        if spec.group != largest:
            raise OsmeeError(
                f"{noisy[0].label} and {spec.label}: noisy random curves must all have one by=. "
                "For the other grouping, use re()."
            )
        if spec.group not in sizes:
            raise OsmeeError(
                f"{spec.label}: rows that share a true value or a series must have one "
                f"{spec.group}. Use a by= that keeps them together, or drop random=True."
            )
    return tuple(term for term, spec in enumerate(formula.random) if spec.group == largest)


def consecutive(start: int, sizes: Mapping[int, int]) -> dict[int, slice]:
    """Lay out places of these sizes, one after another."""
    places = {}
    for key, size in sizes.items():
        places[key], start = slice(start, start + size), start + size
    return places
