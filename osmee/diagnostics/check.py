"""One assumption that the data can test, stated once for the table, the warning and the summary."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple


class Check(NamedTuple):
    """This is one assumption, with the outcome of its test and the warning that a failure gives.

    Attributes
    ----------
    term, assumption : str
        What is checked, and what is assumed of it.
    statistic, p : float
        `p` is NaN for a rule that is not a test.
    failed : bool
        Whether the data refute the assumption.
    is_harmful : bool
        Whether they depart from it by enough to change the answer.
    finding, advice : str
        What a failure means, and what to do about it.
    """

    term: str
    assumption: str
    statistic: float
    p: float
    failed: bool
    is_harmful: bool
    finding: str
    advice: str

    @property
    def warns(self) -> bool:
        return bool(self.failed and self.is_harmful)

    @property
    def message(self) -> str:
        return f"{self.term}: {self.finding} {self.advice}"


def messages(checks: Iterable[Check]) -> list[str]:
    """List the warnings that some checks give."""
    return [each.message for each in checks if each.warns]
