"""What a fit returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from osmee.common.arrays import Array
from osmee.responses.family import Family


@dataclass(frozen=True, eq=False)
class Moves:
    """This is what the fit knows of the first stage's D independent errors, each in its SEs.

    They are normal, with the mean `fitted` + `gain` (coefficients - their estimate) and the
    covariance `conditional`. `shrinkage` (P,) estimates what smoothing took from the noisy curves.
    """

    fitted: Array
    gain: Array
    conditional: Array
    shrinkage: Array

    @classmethod
    def none(cls, coefficients: int) -> Moves:
        return cls(np.zeros(0), np.zeros((0, coefficients)), np.eye(0), np.zeros(coefficients))

    def among(self, directions: int) -> Moves:
        """Place these as the last of so many directions. Nothing is known of the others."""
        more = directions - len(self.fitted)
        fitted, gain = np.pad(self.fitted, (more, 0)), np.pad(self.gain, ((more, 0), (0, 0)))
        return Moves(fitted, gain, block_diag(np.eye(more), self.conditional), self.shrinkage)


@dataclass(frozen=True, eq=False)
class Labelled:
    """This is the fit to the `count` labelled rows alone.

    It would need `effective_count` of them to be as precise as the fit that uses the guesses too.
    """

    fixed: Array
    covariance: Array
    count: float
    effective_count: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """This holds a fit's coefficients and their covariance.

    They are in the order of `Layout`, without the family's own parameters.

    Attributes
    ----------
    fixed : (P,) array
    covariance : (P, P) array
    random, gain, conditional : arrays
        The random block's effects (levels, D), with `Solution`'s two arrays for them.
    precisions, penalised_edf : arrays
        One for each lambda.
    edf : float
        The total over all coefficients.
    components : tuple of arrays
        For each predictor and smooth, what its test of flatness is made from.
    history : dict of arrays
        One entry for each iteration.
    refine : int
        The refinement of the integration rule that the fit needed.
    boundary : bool
        Whether some fitted mean is at the edge of what the family allows.
    cautions : tuple of str
        Reasons not to trust the fit.
    design_effects : tuple of arrays
        Under a sandwich covariance, the SDs by which `components` have been divided.
    dispersion_se : float
        Of the log dispersion, if it is among the coefficients.
    shape_tests : tuple of pairs
        For each predictor and constrained curve, the z and the p-value against its shape.
    dependence : tuple of float
        The parameters of any correlation between the rows.
    moves : Moves or None
        None if there is no first stage, and in files before format 4.
    labelled : Labelled or None
        Under differential error.
    """

    fixed: Array
    covariance: Array
    random: Array
    gain: Array
    conditional: Array
    family: Family
    precisions: Array
    penalised_edf: Array
    edf: float
    components: tuple[Array, ...]
    converged: bool
    history: dict[str, Array]
    refine: int
    boundary: bool
    cautions: tuple[str, ...] = ()
    design_effects: tuple[Array, ...] = ()
    dispersion_se: float = 0.0
    shape_tests: tuple[tuple[float, float], ...] = ()
    dependence: tuple[float, ...] = ()
    moves: Moves | None = None
    labelled: Labelled | None = None

    @property
    def coef(self) -> Array:
        return np.concatenate([self.fixed, self.random.ravel()])
