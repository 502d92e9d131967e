"""The effects and risks of several fits, such as imputations or sizes of error, in one table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import pandas as pd

#: From one fit's `GAMResults` to its table.
Tabulate = Callable[[Any], pd.DataFrame]


class AcrossFits(ABC):
    """This gives a collection of fits the tables that each of them has."""

    @abstractmethod
    def _across(self, tabulate: Tabulate, alpha: float) -> pd.DataFrame:
        """Combine the fits' tables, whose intervals have level 1 - alpha."""

    def effect(
        self, name: str, values: Any = None, *, alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """Compare the mean response under two values of a treatment, across the fits.

        Parameters
        ----------
        name, values, alpha, **options
            As for `GAMResults.effect`.

        Returns
        -------
        pandas.DataFrame
            As from `GAMResults.effect`: pooled over imputations, or for each size of error.
        """
        return self._across(lambda each: each.effect(name, values, alpha=alpha, **options), alpha)

    def mediation(
        self,
        name: str,
        mediator: str,
        values: Any = None,
        *,
        times: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Split a treatment's effect at a noisy mediator, across the fits.

        Parameters
        ----------
        name, mediator, values, times, alpha
            As for `GAMResults.mediation`.

        Returns
        -------
        pandas.DataFrame
            As from `GAMResults.mediation`: pooled over imputations, or for each size of error.
        """
        return self._across(
            lambda each: each.mediation(name, mediator, values, times=times, alpha=alpha), alpha
        )

    def get_risk(
        self, data: Any, times: Any, *, alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """Give a Cox model's chance of the event by some times, across the fits.

        Parameters
        ----------
        data, times, alpha, **options
            As for `GAMResults.get_risk`. Any competing causes are the same for all the fits.

        Returns
        -------
        pandas.DataFrame
            As from `GAMResults.get_risk`: pooled over imputations, or for each size of error.
        """
        return self._across(lambda each: each.get_risk(data, times, alpha=alpha, **options), alpha)
