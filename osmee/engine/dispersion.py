"""Estimate the scale from the squared residuals of the corrected model."""

from __future__ import annotations

from osmee._arrays import Array, weighted_quantile

#: However well the noise in x explains the residuals, y keeps this share of their variance over
#: sqrt(n): a fraction of the estimate's standard error, but enough to keep the weights bounded.
_LEAST_SHARE = 0.4


def least_scale(known: Array, scaled: Array, counts: Array) -> float:
    if not known.any():
        return 0.0
    typical = weighted_quantile(known / scaled, counts, 0.5)  # a tail row can ruin the mean
    return float(_LEAST_SHARE / counts.sum() ** 0.5 * typical)


def inflation(nobs: float, edf: float) -> float:
    """What squared residuals are multiplied by, for the degrees of freedom that were used."""
    return nobs / max(nobs - edf, 0.05 * nobs)


def moment_scale(scale: float, squares: Array, known: Array, scaled: Array, counts: Array) -> float:
    """Solve sum (r^2 / V - 1) dlog V = 0, where V = known + scale * scaled (equation 13).

    Without noise this is Pearson's estimate. All arrays are (n,).
    """
    least = least_scale(known, scaled, counts)
    for _ in range(20):
        variance = known + scale * scaled
        share = scale * scaled / variance
        step = float((counts * share) @ (squares / variance - 1) / (counts @ share**2))
        previous, scale = scale, max(scale * max(1 + step, 0.01), least)
        if abs(scale / previous - 1) < 1e-4:
            break
    return float(scale)
