"""A sampling design, and the rows of a domain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, is_number, listing, name_rows, show
from osmee.data.columns import dtypes
from osmee.data.columns.table import Table, aligned
from osmee.data.columns.text import look


@dataclass(frozen=True, repr=False)
class Survey:
    """This states a sampling design, as ``survey=`` in `osmee.gam`. Each part names a column.

    Parameters
    ----------
    weights : str, optional
        One over each row's chance of being sampled, on any scale.
    strata : str, optional
        The strata, each of which needs two or more primary sampling units.
    psu : str, optional
        The primary sampling units, taken as drawn with replacement. Their labels may repeat from
        one stratum to the next. By default each row is one.
    replicates : sequence of str, optional
        Replicate weights, in place of `strata` and `psu`. Each is a whole weight, not a factor.
    scale : float or sequence of float, optional
        Needed with `replicates`: one for all, or one for each. The variance is the sum of the
        squared departures of their fits from the full fit, each times its scale.
        The survey's documentation gives it.

    Examples
    --------
    >>> import osmee
    >>> osmee.Survey(weights="weight", strata="stratum", psu="psu")
    Survey(weights='weight', strata='stratum', psu='psu')
    """

    __module__ = "osmee"  # pickles name the class by its public home
    weights: str | None = None
    strata: str | None = None
    psu: str | None = None
    replicates: tuple[str, ...] = ()
    scale: float | tuple[float, ...] | None = None

    def __repr__(self) -> str:
        names = ["weights", *(("replicates", "scale") if self.replicates else ("strata", "psu"))]
        return f"Survey({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def __post_init__(self) -> None:
        given: Any = () if self.replicates is None else self.replicates
        is_list = np.iterable(given) and not isinstance(given, str | pd.DataFrame)
        object.__setattr__(self, "replicates", tuple(given) if is_list else (given,))
        if np.iterable(self.scale) and not isinstance(self.scale, str):
            object.__setattr__(self, "scale", tuple(self.scale))
        scales: Any = self.scale if isinstance(self.scale, tuple) else [self.scale]
        is_scale = all(is_number(each) and 0 <= each < np.inf for each in scales) and any(scales)
        is_scale = is_scale and len(scales) in (1, len(self.replicates))
        if (self.replicates or self.scale is not None) and not (
            len(self.replicates) > 1 and is_scale and self.strata is self.psu is None
        ):
            raise OsmeeError(
                "Survey: replicates= must list two or more columns, with no strata= or psu=, and a "
                "scale= above 0 for all of them or for each. For R replicates it is 1 / R under "
                "balanced repeated replication, 1 / (R (1 - k)^2) under Fay's method with the "
                "factor k, 4 / R under successive differences, 1 / (R - 1) under the bootstrap, "
                "and (R - 1) / R under the simple jackknife. Under the stratified jackknife (JKn) "
                "it is a list: (n - 1) / n for each replicate, whose stratum has n PSUs."
            )
        named = [(part, getattr(self, part)) for part in ("weights", "strata", "psu")]
        for part, name in [*named, *(("replicates", each) for each in self.replicates)]:
            if not (name is None or isinstance(name, str)):
                raise OsmeeError(
                    f"Survey: {part}={show(name)} must be the name of a column of the data, such "
                    f'as {part}="{part}".'
                )


@dataclass(frozen=True, eq=False)
class Clusters:
    """These are the independent units of a sandwich covariance.

    Attributes
    ----------
    kind : str
        "HC0" to "HC3", "cluster" or "survey".
    codes : (n,) array or None
        Each row's cluster. None if every row is its own, or if the rows have been removed.
    strata : (G,) array or None
        For a survey, the stratum of every PSU in the design, even if it has no row in the fit.
    corrected : bool
        Whether to apply statsmodels' small-sample factor, as for clusters or HC1.
    domain_df : float or None
        For a survey, the PSUs less the strata among those that the fit's rows reach. For clusters,
        their number less one.
    twins : tuple of str
        Labels of its columns that differ only in case, spaces or form.
    ratios, scale : (R, n) array, and one number or (R,) of them; or None
        Replicate weights over the full weights, and the factors of their squares.
    """

    kind: str
    description: str
    codes: Array | None = None
    strata: Array | None = None
    corrected: bool = False
    domain_df: float | None = None
    twins: tuple[str, ...] = ()
    ratios: Array | None = None
    scale: Array | float | None = None

    def without_rows(self) -> Clusters:
        return replace(self, codes=None, ratios=None)

    @property
    def df(self) -> float:
        """Give the design's degrees of freedom.

        A file from before format 3 has the whole design's.
        """
        if self.strata is None:
            return np.inf
        return self.domain_df or float(len(self.strata) - self.strata.max() - 1)


def label_codes(column: pd.Series, what: str, index: pd.Index) -> tuple[Array, pd.Index]:
    """Find each row's position among the distinct labels, none of which may be missing."""
    if (gaps := dtypes.is_missing(column)).any():
        raise OsmeeError(
            f"{what} is missing in {name_rows(index, gaps)}. Fill it in, or drop those rows."
        )
    column = dtypes.tidy(column, what, index)
    levels = dtypes.levels_of(column)
    return dtypes.level_codes(column, levels), levels


def twin_labels(levels: pd.Index) -> tuple[str, ...]:
    if levels.dtype != object:
        return ()
    return tuple(
        map(str, levels[pd.Series([*map(look, levels)]).duplicated(keep=False).to_numpy()])
    )


def _design_rows(survey: Survey, table: Table, index: pd.Index, kept: Array) -> Array:
    """Mark all rows but those that are blank in the whole design, as a spreadsheet's
    last may be.
    """
    names = filter(None, [survey.weights, survey.strata, survey.psu])
    blanks = [dtypes.is_missing(table.column(name, index)) for name in names]
    is_blank = np.all(blanks, axis=0) & np.full(len(index), bool(blanks))
    is_blank[kept] = False
    return np.flatnonzero(~is_blank)


def read_design(survey: Survey, table: Table, index: pd.Index, kept: Array) -> Clusters:
    """Read the design of all the data's rows, for a fit to those at the positions `kept`."""
    rows = _design_rows(survey, table, index, kept)

    def read(part: str, name: str) -> tuple[Array, pd.Index]:
        column = table.column(name, index).iloc[rows].reset_index(drop=True)
        return label_codes(column, f"Survey: {part}={name}", index[rows])

    stratum, levels = np.zeros(len(rows), int), pd.Index([0])
    if survey.strata is not None:
        stratum, levels = read("strata", survey.strata)
    psu, psus = (
        (np.arange(len(rows)), levels[:0]) if survey.psu is None else read("psu", survey.psu)
    )
    kept, twins = np.searchsorted(rows, kept), twin_labels(levels) + twin_labels(psus)
    keys, codes = np.unique(stratum * len(index) + psu, return_inverse=True)
    strata = keys // len(index)
    if (lonely := np.bincount(strata) == 1).any():
        where = f"the stratum {listing(levels[lonely])} of {survey.strata}"
        raise OsmeeError(
            f"Survey: {where if survey.strata else 'the design'} has a single PSU, so its variance "
            "cannot be estimated. Merge it with a similar stratum. If rows were filtered out, "
            "pass all of the data and choose the rows with subset=."
        )
    parts = [f"{len(keys)} PSUs", f"{len(levels)} strata" * (survey.strata is not None)]
    reached = np.unique(codes[kept])
    if (df := len(reached) - len(np.unique(strata[reached]))) < 1:
        raise OsmeeError(
            "Survey: the rows of the fit lie in one PSU of each stratum that they reach, which "
            "leaves no degrees of freedom for a variance. Widen subset=, or merge similar strata."
        )
    description = " in ".join(filter(None, parts))
    return Clusters("survey", description, codes[kept], strata, domain_df=float(df), twins=twins)


def subset_rows(subset: Any, table: Table, index: pd.Index) -> Array:
    """Make a mask of the rows from booleans, row labels or the name of a boolean column."""
    if subset is None:
        return np.ones(len(index), bool)
    values = table.column(subset, index) if isinstance(subset, str) else subset
    if np.ndim(values) != 1 and not isinstance(index, pd.MultiIndex):
        raise OsmeeError(f"subset={show(subset)} must be a boolean for each row, or row labels.")
    column = pd.Series(values)
    logical = pd.api.types.infer_dtype(column) == "boolean"
    if logical or (len(column) == len(index) > 2 and column.dropna().isin((0, 1)).all()):
        column = column if isinstance(subset, str) else aligned(values, index, "subset")
        mask = column.to_numpy(float, na_value=0) > 0
    elif isinstance(subset, str) or not (column.is_unique and column.isin(index).all()):
        raise OsmeeError(
            f"subset={show(subset)} must be a boolean for each row, such as subset=df.age > 50, or "
            "distinct labels of the data's rows."
        )
    else:
        mask = np.asarray(index.isin(column))
    if not mask.any():
        raise OsmeeError("subset= leaves no rows. Check its condition.")
    return np.asarray(mask)
