"""Sizes past which a model is refused before any large allocation (see docs/limits.md)."""

from osmee.common.errors import OsmeeError

MAX_FORMULA_LENGTH = 10_000
MAX_INTERACTION_ORDER = 8
MAX_K = 500
MAX_COEFFICIENTS = 3000
MAX_CLASSES = 50
MAX_DESIGN_CELLS = 1_000_000_000
MAX_EFFECT_CELLS = 50_000_000
MAX_READING_CELLS = 50_000_000
MAX_DRAWS = 1_000_000
MAX_REFITS = 1_000_000
MAX_PLANNED_ROWS = 5_000_000
MAX_PLANNED_READINGS = 20_000_000


def check_size(coefficients: float, rows: int, culprit: str) -> None:
    if coefficients > MAX_COEFFICIENTS:
        raise OsmeeError(
            f"The model needs about {coefficients:,.0f} coefficients, over the limit of "
            f"{MAX_COEFFICIENTS}; the largest part is {culprit}. Use fewer levels, interactions "
            "or a smaller k, or re() for a factor with many levels."
        )
    if coefficients * rows > MAX_DESIGN_CELLS:
        raise OsmeeError(
            f"{rows:,} rows by {coefficients:,.0f} coefficients is over the limit of "
            f"{MAX_DESIGN_CELLS:,} design cells; the largest part is {culprit}. "
            "Use fewer levels or a smaller k."
        )


def check_effects(levels: int, effects: int, culprit: str) -> None:
    """Refuse a random block that would be too large.

    Each of its levels has a matrix, with a row and a column for each effect.
    """
    if levels * effects**2 > MAX_EFFECT_CELLS:
        raise OsmeeError(
            f"{culprit}: {levels:,} levels times the square of their {effects} random effects is "
            f"over the limit of {MAX_EFFECT_CELLS:,}. Use a smaller k. A random curve seldom needs "
            "more than 10."
        )
