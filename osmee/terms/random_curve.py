"""A curve for each level of a grouping, with every coefficient shrunk towards zero."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from osmee.bases.piecewise import Piecewise
from osmee.common.arrays import Array
from osmee.data.sample import Sample
from osmee.terms.curve import ROWS_AT_ONCE, Curve
from osmee.terms.noisy_curve import NoisyRandomCurve
from osmee.terms.term import NoisyTerm


@dataclass(frozen=True, eq=False)
class RandomCurve(Curve):
    """These are the functions that all levels share.

    `columns` are their places among one level's effects.

    `runs` names the functions that have one variance, with their number: any "constant", any
    "line", and the "wiggles".
    """

    runs: tuple[tuple[str, int], ...] = ()

    def noisy(self, predictor: int, sample: Sample) -> NoisyTerm:
        return NoisyRandomCurve((predictor,), self.columns, self.null_space, None, self.basis)


def random_curve(curve: Curve, values: Array, has_constant: bool) -> RandomCurve:
    """Build a random curve from the centred curve over the same `values`."""
    basis = _uncorrelated(curve.basis, curve.free, values.ravel())
    sizes = {"constant": int(has_constant), "line": curve.free, "wiggles": basis.size - curve.free}
    if has_constant:
        constant = np.zeros((*basis.coef.shape[:2], 1))
        constant[:, 0] = 1
        basis = replace(basis, coef=np.concatenate([constant, basis.coef], axis=2))
    runs = tuple((name, size) for name, size in sizes.items() if size)
    place = slice(0, basis.size)
    return RandomCurve(curve.label, curve.smooth, None, basis, place, 0, curve.span, runs=runs)


def _uncorrelated(basis: Piecewise, lines: int, values: Array) -> Piecewise:
    """Rotate the wiggles to be uncorrelated over the data, which leaves their penalty as it is.

    The search for a lambda takes a level's effects as independent, so it then needs fewer steps.
    They are scaled so that their squares add up to 1 on average, as the line's do. An effect's
    variance is then that of the curves themselves.
    """
    wiggles = basis(np.sort(values)[:: len(values) // ROWS_AT_ONCE + 1])[:, lines:]
    squares, axes = np.linalg.eigh(wiggles.T @ wiggles / len(wiggles))
    axes /= np.sqrt(squares.sum())
    coef = np.concatenate([basis.coef[:, :, :lines], basis.coef[:, :, lines:] @ axes], axis=2)
    return replace(basis, coef=coef)
