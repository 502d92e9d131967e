"""The forms that an error can take, and what each of them does to a reading.

This is the only place that knows them by name. All other code asks an `ErrorForm` what it does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array


class ErrorForm(NamedTuple):
    """One value of ``error=`` says how a reading w relates to its true value x.

    Attributes
    ----------
    in_words : str
        What a methods paragraph calls it.
    textbook : str
        The name of the nearest form that has one normal error.
    is_measured : bool
        Whether w scatters around x. If not, w was assigned, and x scatters around it.
    is_logged : bool
        Whether the error adds to log x, which is then the first stage's working scale.
    has_zeros : bool
        Whether w is 0 on some occasions, and an amount on the others.
    """

    in_words: str
    textbook: str
    is_measured: bool = True
    is_logged: bool = False
    has_zeros: bool = False

    @property
    def is_additive(self) -> bool:
        """Tell whether w = x + error, with an error of one piece."""
        return self.is_measured and not (self.is_logged or self.has_zeros)

    def from_working_scale(self, values: Array) -> Array:
        """Bring values from the first stage's working scale to that of x."""
        return np.exp(values) if self.is_logged else values

    def working_name(self, name: str) -> str:
        """Name a column as it is on the working scale."""
        return f"log {name}" if self.is_logged else name


#: The first is the default.
FORMS = {
    "classical": ErrorForm("classical", "classical"),
    "berkson": ErrorForm("Berkson", "berkson", is_measured=False),
    "multiplicative": ErrorForm("multiplicative", "multiplicative", is_logged=True),
    "episodic": ErrorForm("day-to-day", "classical", has_zeros=True),
}
