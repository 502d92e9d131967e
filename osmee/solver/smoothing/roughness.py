"""The likelihood's second, rough start, and the test of whether it has ended too rough."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import stats

from osmee.solver.smoothing.criterion import Smoothing, Spectrum
from osmee.solver.working_model import Solution

#: The degrees of freedom beyond the line at which the rough start is held.
_ROUGH_EDF = 6


def rough_start(
    solution: Solution, smoothing: Smoothing, noisy: Iterable[int], scale: float
) -> Smoothing | None:
    """Give lambdas that hold the smoother of the `noisy` penalties rough, or None if none is."""
    lambdas, changed = solution.precisions * scale, False
    for penalty in noisy if smoothing.criterion == "reml" else ():
        spectrum = Spectrum(solution, penalty)
        if smoothing.free[penalty] and spectrum.current_edf < _ROUGH_EDF:
            lambdas[penalty], changed = spectrum.with_edf(_ROUGH_EDF) * scale, True
    return replace(smoothing, lambdas=lambdas) if changed else None


def is_too_rough(moments: Solution, penalty: int, precision: float) -> bool:
    """Tell whether the likelihood's curve is much rougher than the two-moment fit's.

    Under the right family, the two estimate the same lambda.

    That fit's REML gives a likelihood ratio test of this, at 5%.
    """
    spectrum = Spectrum(moments, penalty)
    reml = np.interp(np.log(precision), spectrum.grid[::-1], spectrum.reml[::-1])
    rejected = stats.chi2.sf(2 * (spectrum.reml.max() - reml), 1) < 0.05
    return bool(rejected and precision < spectrum.current)
