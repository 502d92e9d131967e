"""Whether the iterations ended well."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from osmee.common.errors import listing
from osmee.inference.estimate import Estimate
from osmee.terms.term_columns import Columns

#: On the link scale, per SD of a column: no finite effect is this uncertain.
_RUNAWAY_SE = 15
#: A band that is this uncertain spans a factor of 10^17.
_BROKEN_SE = 10
#: With this SE of their logs, odds or a dispersion are within one SE of 0.
_UNIDENTIFIED_SE = 1


def fit_cautions(estimate: Estimate, columns: Columns, name: str) -> list[str]:
    cautions = list(estimate.cautions)
    if runaway := _separated(estimate, columns):
        cautions.append(
            f"Perfect separation: {listing(runaway)} predict some responses exactly, so the "
            "estimates run towards infinity and their standard errors mean nothing. Merge sparse "
            "levels, or drop the term."
        )
    elif wild := _broken_down(estimate, columns):
        cautions.append(
            f"The covariance of {listing(wild)} has broken down, so the standard errors, bands and "
            "tests mean nothing. The data say almost nothing of that effect: check for a term that "
            "others determine, too large a sigma_w, or a few extreme rows."
        )
    elif vague := _unidentified(estimate, columns):
        cautions.append(
            f"The data say almost nothing of {listing(vague)}, whose standard errors are over "
            f"{_UNIDENTIFIED_SE} on the log scale. There may be no extra zeros, or no scatter "
            "beyond what the counts or the error give. Simplify that part, or drop it."
        )
    if not estimate.converged and estimate.cautions:
        cautions[0] += " The fit was stopped before it converged."
    elif not estimate.converged:
        steps = estimate.history["step"]
        last = f" (the last step was {steps[-1]:.2g} standard errors)" if len(steps) else ""
        cautions.append(
            f"The {name} fit did not converge in {len(steps)} iterations{last}. Raise maxiter, "
            "or see plot_diagnostics(). A wrong family or link, or too large a sigma_w, can be "
            "the cause."
        )
    return cautions


def bootstrap_cautions(reps: int, unconverged: int, failures: Sequence[str]) -> Iterator[str]:
    if failures:
        yield (
            f"{len(failures)} of {reps} bootstrap resamples could not be fitted, so the intervals "
            f"may be too narrow. The first: {failures[0]}"
        )
    if unconverged:
        yield (
            f"{unconverged} of {reps} bootstrap fits did not converge, but are kept. Raise maxiter."
        )


def _separated(estimate: Estimate, columns: Columns) -> list[str]:
    if not estimate.boundary:
        return []
    size = estimate.family.n_predictors * columns.width
    variances = estimate.covariance.diagonal()[:size].reshape(-1, columns.width).max(axis=0)
    values = np.abs(estimate.fixed[:size]).reshape(-1, columns.width).max(axis=0)
    wild = (variances > _RUNAWAY_SE**2 * estimate.family.scale) | (values > 100)
    names = [columns.names[j] for j in np.flatnonzero(wild[: len(columns.kept)])]
    names += [c.label for c in columns.smooths if wild[c.null_space].any()]
    return [name for name in names if name != "Intercept"] or names


def _unidentified(estimate: Estimate, columns: Columns) -> list[str]:
    """List the further predictors' linear terms of which the data say almost nothing."""
    if columns.parts is None:
        return []
    is_vague = (estimate.covariance.diagonal() > _UNIDENTIFIED_SE**2) & (columns.parts > 0)
    names = [columns.names[j] for j in np.flatnonzero(is_vague[: len(columns.kept)])]
    return names + [each.label for each in columns.curves if is_vague[each.null_space].any()]


def _broken_down(estimate: Estimate, columns: Columns) -> list[str]:
    """List the terms whose fit has broken down.

    Their variance is not a finite positive number or, on a link scale that has a natural unit,
    their curve is uncertain beyond all meaning where the data are.
    """
    family, size = estimate.family, estimate.family.n_predictors * columns.width
    variances = estimate.covariance.diagonal()[:size].reshape(-1, columns.width)
    broken = np.asarray(~(np.isfinite(variances) & (variances >= 0)).all(axis=0))
    names = [columns.names[j] for j in np.flatnonzero(broken[: len(columns.kept)])]
    names += [each.label for each in columns.smooths if broken[each.columns].any()]
    for curve in columns.curves if family.has_log_link or family.is_probability else ():
        if curve.is_spline and not broken[curve.columns].any():
            basis = curve.basis
            # One SD either side of the mean. The last functions are those that the curve has.
            rows = basis(basis.origin + basis.unit * np.array([-1.0, 0, 1]))
            rows = rows[:, curve.columns.start - curve.columns.stop :]
            spread = np.einsum(
                "mp,pq,mq->m", rows, estimate.covariance[curve.columns, curve.columns], rows
            )
            names += [curve.label] * bool(np.median(spread) > _BROKEN_SE**2 * max(family.scale, 1))
    return names


def search_cautions(lost: list[float]) -> list[str]:
    """Warn of the `lost` error SDs, at which the search for a tipping point had no fit."""
    values = ", ".join(f"{each:.3g}" for each in lost)
    caution = f"tipping_point: sigma_w={values} could not be fitted, so a change there is missed."
    return [f"{caution} sensitivity() says why."] * bool(lost)
