"""Find which unpenalised columns are independent, taking them in order."""

from __future__ import annotations

import numpy as np

from osmee.common.arrays import Array

#: A column is collinear if less than this share of its sum of squares is its own.
_COLLINEAR = 1e-11


class Span:
    """This holds the unpenalised columns accepted so far, and adds only independent ones."""

    def __init__(self, counts: Array, most: int) -> None:
        self.root_counts, self.size = np.sqrt(counts), 0
        self.columns, self.inverse_root = np.empty((most, len(counts))), np.zeros((most, most))

    def add_all(self, candidates: Array) -> Array:
        """Offer (c, n) columns, and return which were accepted."""
        weighted, before = candidates * self.root_counts, self.size
        products = np.concatenate([self.columns[:before] @ weighted.T, weighted @ weighted.T])
        places, accepted = list(range(before)), np.zeros(len(weighted), bool)
        for j, column in enumerate(weighted):
            size, total = self.size, products[before + j, j]
            known = self.inverse_root[:size, :size] @ products[places, j]
            if (unexplained := total - known @ known) > _COLLINEAR * total:
                self.inverse_root[size, :size] = -known @ self.inverse_root[:size, :size]
                self.inverse_root[size, size] = 1
                self.inverse_root[size] /= np.sqrt(unexplained)
                self.columns[size], accepted[j], self.size = column, True, size + 1
                places.append(before + j)
        return accepted

    def coefficients(self, target: Array, first: int) -> Array | None:
        """Find the combination of the `first` columns that equals `target`, if there is one."""
        weighted, root = target * self.root_counts, self.inverse_root[:first, :first]
        known = root @ (self.columns[:first] @ weighted)
        return known @ root if known @ known > (1 - 1e-9) * (weighted @ weighted) else None
