"""What the first stage needs of a model whose parameters it estimates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from osmee._arrays import Array

T = TypeVar("T", bound="Tunable")


class Tunable:
    """A frozen dataclass whose `parameters` are arrays, laid end to end in one vector."""

    parameters: ClassVar[tuple[str, ...]]

    @property
    def places(self) -> dict[str, slice]:
        """Where each parameter is in the vector."""
        sizes = [np.size(getattr(self, name)) for name in self.parameters]
        ends = np.cumsum(sizes)
        return {
            name: slice(end - size, end)
            for name, size, end in zip(self.parameters, sizes, ends, strict=True)
        }

    @property
    def n_parameters(self) -> int:
        return sum(np.size(getattr(self, name)) for name in self.parameters)

    def moved(self: T, change: Array) -> T:
        """A copy with `change` added to the vector."""
        this: Any = self
        changed = {name: getattr(self, name) + change[at] for name, at in self.places.items()}
        return replace(this, **changed)

    def stacked(self, **scores: Array) -> Array:
        """Each parameter's (size, u) scores, in the order of the vector."""
        return np.concatenate([scores[name] for name in self.parameters])
