"""What labelled rows can show: errors that depend on the covariates, and an unfair choice of rows.

A classifier's errors usually depend on the covariates, since it has used them. And the rows that
people label are often those of which it was least sure.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from osmee.common.arrays import Array, inverse_root, least_squares_fit
from osmee.common.regression import logistic_fit, standardised_covariates
from osmee.data.labels import exact_covariates, guesses_of, is_labelled
from osmee.data.sample import Sample
from osmee.diagnostics.check import Check
from osmee.first_stage.likelihood.sampling import gap_weights
from osmee.formula.specs import ClassSpec, Formula
from osmee.inference.sandwich import larger_variance
from osmee.responses.families.misclassified import Misclassification

_LEVEL = 0.005
#: The labelled rows are compared with at most about this many of the others.
_MOST_OTHERS = 20_000


def label_checks(formula: Formula, sample: Sample) -> Iterator[Check]:
    """Check every validated class, and the choice of rows for a fit that rests on them alone."""
    if formula.is_differential:
        if sample.label_chance is None:
            y, label = sample.response[: 0 if formula.guessed else None], formula.labelled[0].label
            yield from _choice(label, is_labelled(sample), guesses_of(sample), y, formula, sample)
        return
    validated = [
        (spec, each.first, each.truth, sample.response)
        for spec, each in zip(formula.factors, sample.recorded, strict=True)
        if each.truth is not None and not spec.group
    ]
    if isinstance(details := sample.details, Misclassification) and details.is_validated.any():
        assert formula.response_classes is not None
        truth = np.where(details.is_validated, sample.response[0], np.nan)
        validated.append((formula.response_classes, details.recorded, truth, sample.response[:0]))
    for spec, record, true, y in validated:
        records, known = 1.0 * (record == np.unique(record)[1:, None]), np.isfinite(true)
        covariates = exact_covariates(formula, sample)[:, known]
        yield from _rates(spec, records[:, known], true[known], covariates, sample.counts[known])
        yield from _choice(spec.label, known, records, y, formula, sample)
        if len(y) == 1 and not known.all():
            yield from _agreement(spec, records, true, exact_covariates(formula, sample), sample)


def _basis(columns: Array, counts: Array) -> Array:
    """Give orthonormal combinations of some columns, of which the first is a constant."""
    columns = standardised_covariates(columns, counts)[0]
    return np.asarray(inverse_root((columns * counts) @ columns.T).T @ columns)


def _rates(
    spec: ClassSpec, records: Array, truth: Array, covariates: Array, counts: Array
) -> Iterator[Check]:
    """Test that the record is unrelated to the covariates within each true class.

    In each class, n times the sum of their squared canonical correlations is chi-squared.
    """
    statistic, df = 0.0, 0
    for rows in (truth == level for level in np.unique(truth)):
        weights = counts[rows]
        a, b = (
            _basis(each, weights)
            for each in (np.vstack([covariates[0], records])[:, rows], covariates[:, rows])
        )
        statistic += (weights.sum() - 1) * max((((a * weights) @ b.T) ** 2).sum() - 1, 0)
        df += (len(a) - 1) * (len(b) - 1)
    if df:
        p_value = float(stats.chi2.sf(statistic, df))
        yield Check(
            spec.label,
            "the rates do not depend on the covariates",
            statistic,
            p_value,
            p_value < _LEVEL,
            True,
            f"in the validated rows, {spec.reading} depends on the covariates even at the same "
            f"{spec.truth} (chi2 = {statistic:.1f} on {df} df), as a classifier's label does. That "
            "biases the correction, which takes the rates as constant.",
            "Add differential=True.",
        )


def _agreement(
    spec: ClassSpec, records: Array, truth: Array, covariates: Array, sample: Sample
) -> Iterator[Check]:
    """Test that the validated rows predict how the response follows the record in all the rows.

    In those rows, let m be the regression of y on the true class and the covariates. If the rates
    hold for everyone, m there has the same slopes on the record as y has in all the rows. Rows that
    a classifier was unsure of are wrong more often, and so give m flatter slopes.
    """
    known, counts, y = np.isfinite(truth), sample.counts, sample.response[0]
    given = np.vstack([covariates, records])
    weights = gap_weights(known, sample.response, given, counts)
    labelled = counts * (known if weights is None else weights)
    classes = np.vstack([covariates, truth == np.unique(truth[known])[1:, None]])
    m = least_squares_fit(y, classes, labelled)

    def slopes(values: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Give the slopes on the records, their (r, n) contrasts, and the residuals."""
        left = np.array([each - least_squares_fit(each, covariates, weights) for each in records])
        contrasts = np.linalg.pinv((left * weights) @ left.T) @ left
        return (
            contrasts @ (weights * values),
            contrasts,
            values - least_squares_fit(values, given, weights),
        )

    everyone, contrasts, residuals = slopes(y, counts)
    predicted, own_contrasts, own_residuals = slopes(m, labelled)
    through_m = np.array([least_squares_fit(each, classes, labelled) for each in own_contrasts]) * (
        y - m
    )
    parts = contrasts * residuals - (own_contrasts * own_residuals + through_m) * labelled / counts
    root = inverse_root((parts * counts) @ parts.T)
    statistic = float((((everyone - predicted) @ root) ** 2).sum())
    p_value = float(stats.chi2.sf(statistic, max(root.shape[1], 1)))
    yield Check(
        spec.label,
        "the validated rows' rates suit the rest",
        statistic,
        p_value,
        p_value < _LEVEL,
        True,
        f"the response follows {spec.reading} more or less closely than the validated rows imply "
        f"(chi2 = {statistic:.1f}), so their rates are not those of the other rows.",
        "If they were chosen by how sure a classifier was, give each row's chance as truth_prob=. "
        "Otherwise add differential=True.",
    )


def _choice(
    label: str, known: Array, guesses: Array, y: Array, formula: Formula, sample: Sample
) -> Iterator[Check]:
    """Test that being labelled depends on the guesses and the response alone.

    It is the score test of a logistic regression, for the covariates and for the products of the
    guesses with those and with the response.
    """
    if known.all():
        return
    rows = np.arange(len(known))
    if (stride := (~known).sum() // _MOST_OTHERS) > 1:
        others = sample.sorted_rows[~known[sample.sorted_rows]]
        rows = np.append(np.flatnonzero(known), others[::stride])
    known, counts = known[rows], sample.counts[rows]
    covariates = exact_covariates(formula, sample)[:, rows]
    plain = standardised_covariates(
        np.vstack([covariates[0], guesses[:, rows], y[:, rows]]), counts
    )[0]
    allowed = (
        _basis(np.vstack([plain, plain[1 : 1 + len(guesses)] ** 2]), counts) * counts.sum() ** 0.5
    )
    chances = logistic_fit(known, allowed, counts)

    others = np.vstack(
        [standardised_covariates(covariates, counts)[0][1:], plain[1 + len(guesses) :]]
    )
    products = np.reshape(plain[1 : 1 + len(guesses), None] * others, (-1, len(rows)))
    tested, weights = (
        np.vstack([others[: len(covariates) - 1], products]),
        counts * chances * (1 - chances),
    )
    basis = _basis(np.vstack([covariates[0], allowed]), weights)
    tested = tested - (tested * weights) @ basis.T @ basis
    tested = tested[tested**2 @ weights > 1e-10 * weights.sum()]
    # A skewed column would mislead the model's variance, so a score is never divided by less than
    # the root of its rows' own squares.
    scores = inverse_root((tested * weights) @ tested.T).T @ tested * (known - chances)
    if len(scores):
        squares = larger_variance(np.eye(len(scores)), (scores * counts) @ scores.T)
        statistic = float(scores @ counts @ np.linalg.solve(squares, scores @ counts))
        p_value = float(stats.chi2.sf(statistic, len(scores)))
        yield Check(
            label,
            "the validated rows are like the rest",
            statistic,
            p_value,
            p_value < _LEVEL,
            True,
            "the validated rows differ from the others that have the same guess "
            f"(chi2 = {statistic:.1f} on {len(scores)} df), so they are not a fair sample.",
            "Give each row's chance of being validated as truth_prob=, or choose them at random.",
        )
