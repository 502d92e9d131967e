"""The designs that cannot be joined with another noisy term."""

from __future__ import annotations

from collections.abc import Sequence

from osmee._errors import OsmeeError
from osmee.formula.specs import ClassSpec, ErrorSpec

#: The first stage of each would have to hold the other terms' true values.
_LONE_OPTIONS = ("reference", "instrument", "selected", "differential")


def check_alone(latent: Sequence[ErrorSpec | ClassSpec]) -> None:
    for spec in latent if len(latent) > 1 else ():
        for option in (name for name in _LONE_OPTIONS if getattr(spec, name, None)):
            other = next(each for each in latent if each is not spec)
            raise OsmeeError(
                f"{spec.label} has {option}=, which cannot be joined with another noisy term such "
                f"as {other.label}. Take that one as exact, or fit them separately."
            )
