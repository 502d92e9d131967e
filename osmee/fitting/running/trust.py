"""How far imputed scores f are to be trusted as predictions of the true scores U.

In each direction of the coefficients, the trust t = Cov(U, f) / Var(f) gives U - t f its least
variance. The unpenalised directions share one t. A guess of a predictor says less of each rougher
wiggle, so the penalised ones are taken from smooth to rough, in bands of 1, 2, 4 and so on.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from osmee.common.arrays import Array

#: The choice of lambda rests mostly on this many bands of wiggles.
_LEADING_BANDS = 3


class Trust(NamedTuple):
    """This holds the (P, P) root of the matrix that multiplies f.

    `gain` is how many times smaller the variance of a curve's wiggles then is, at the least.
    """

    root: Array
    gain: float

    @classmethod
    def of(
        cls, u: Array, f: Array, information: Array, is_penalised: Array, labelled_share: float
    ) -> Trust:
        """Choose it from the labelled rows' (P, m) centred scores, and their information."""
        unit = np.sqrt(information.diagonal() + 1e-12 * information.diagonal().max())
        balanced = information / unit / unit[:, None] + 1e-9 * np.eye(len(unit))
        directions = linalg.eigh(np.diag(is_penalised / unit**2), balanced)[1] / unit[:, None]
        ranks = np.maximum(np.arange(len(unit)) - (~is_penalised).sum() + 1, 0)
        bands = np.ceil(np.log2(ranks + 1)).astype(int)
        u, f = directions.T @ u, directions.T @ f
        uu, uf, ff = (np.bincount(bands, (a * b).sum(axis=1)) for a, b in ((u, u), (u, f), (f, f)))
        trust = np.clip(uf / np.where(ff > 1e-12 * uu, ff, np.inf), 0, 1)

        # Of the variance that f explains, the labelled share remains from sampling all the rows.
        explained = (2 * trust * uf - trust**2 * ff) / np.maximum(uu, 1e-300) * (1 - labelled_share)
        least = explained[1 : 1 + _LEADING_BANDS].min() if is_penalised.any() else explained[0]
        root = np.linalg.solve(directions.T, np.sqrt(trust[bands])[:, None] * directions.T)
        return cls(root, float(1 / (1 - least)))

    def times(self, share: float) -> Trust:
        """Keep a share of the trust, which explains share (2 - share) of what the whole does."""
        explained = (1 - 1 / self.gain) * share * (2 - share)
        return Trust(self.root * share**0.5, 1 / (1 - explained))
