"""Sizes past which a model is refused before any large allocation (see docs/limits.md)."""

from osmee._errors import OsmeeError

MAX_FORMULA_LENGTH = 10_000
MAX_INTERACTION_ORDER = 8
MAX_K = 500
MAX_COEFFICIENTS = 3000
MAX_CLASSES = 50
MAX_DESIGN_CELLS = 1_000_000_000
MAX_READING_CELLS = 50_000_000
MAX_DRAWS = 1_000_000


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
