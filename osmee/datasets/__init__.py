"""These data sets come with the package, for its examples."""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["load_wage_union"]


def load_wage_union() -> pd.DataFrame:
    """Load wages and union membership of 534 workers in the 1985 Current Population Survey.

    Returns
    -------
    pandas.DataFrame
        ``wage`` (dollars an hour), ``union`` (1 for a member, else 0), ``education``,
        ``experience`` and ``age`` (years), and the text columns ``ethnicity``, ``region``,
        ``gender``, ``occupation``, ``sector`` and ``married``.

    References
    ----------
    Berndt, E. R. (1991). *The Practice of Econometrics*. Addison-Wesley. The survey is by the
    US Census Bureau; the values are those of ``CPS1985`` in the R package AER (Kleiber and
    Zeileis), with ``union`` recoded.

    Examples
    --------
    >>> load_wage_union().shape
    (534, 11)
    """
    with resources.files(__name__).joinpath("wage_union.csv").open("rb") as file:
        return pd.read_csv(file)
