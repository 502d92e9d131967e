"""One predictor's readings and covariates, arranged by unit for the first stage."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from osmee.common.arrays import Array, columns_at
from osmee.common.regression import Regression, regress, ridge_penalty
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.data.sample import Sample
from osmee.first_stage.exposure.regression_of_x import Covariates
from osmee.first_stage.likelihood.sampling import Sampling, gap_weights, is_selected
from osmee.first_stage.measurement.error_design import ErrorDesign
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.formula.specs import ErrorSpec

#: The size of a pilot sample, and the fewest units that show the error to which it thins them.
_PILOT_UNITS, _FEWEST_CHECKED = 1500, 500


@dataclass(frozen=True, eq=False)
class Study:
    """This holds one predictor's readings and covariates by unit, as the criteria take them.

    Attributes
    ----------
    covariates : Covariates
        Of x. With an outside study, the last of each marks its units.
    counts, weights : (u,) arrays
        Frequencies, and sampling weights. A unit with no reading has a weight of 0.
    outside : (u,) array
        Marks the units of an outside study, which come last.
    has_covariates : bool
        False if an outside study lacks some, so that its covariates are mere placeholders.
    shows_error : bool
        Whether the size of the error is to be estimated, from repeats or validated units.
    has_shapes : bool
        False if only the means and variances of x and its error are wanted.
    is_sampled : bool
        Whether the counts are a survey's weights.
    stands_for : Study or None
        The whole study, if this is a weighted sample of it.
    """

    spec: ErrorSpec
    data: UnitReadings
    covariates: Covariates
    counts: Array
    weights: Array
    outside: Array
    sampling: Sampling = field(default_factory=Sampling)
    has_covariates: bool = True
    shows_error: bool = False
    has_shapes: bool = True
    is_sampled: bool = False
    stands_for: Study | None = None

    def head_counts(self, marked: Array) -> str:
        """Count the marked units, whatever their sampling weights."""
        return f"{(self.counts > 0 if self.is_sampled else self.counts) @ (1.0 * marked):,.0f}"

    @classmethod
    def to_predict(cls, spec: ErrorSpec, data: UnitReadings, covariates: Covariates) -> Study:
        """Arrange units whose true values are wanted, under a model that is fitted already."""
        ones = np.ones(len(data.truth))
        return cls(spec, data, covariates, ones, ones, ones == 0)

    @classmethod
    def to_fit(
        cls,
        spec: ErrorSpec,
        data: UnitReadings,
        readings: Readings,
        units: Units,
        textbook: ErrorDesign,
        se_unit: float,
        sample: Sample,
    ) -> Study:
        """Arrange the units to which a model of the readings is to be fitted.

        The `sample`'s response serves only to reweigh units whose gaps depend on it.
        """
        subjects = None if readings.subjects is None else readings.subjects[: len(sample.counts)]
        outcome = np.array([*map(Units(sample.counts, subjects).mean, sample.response)])
        counts, covariates = units.counts, covariates_of(readings, units, data.given, se_unit)
        outside = np.arange(len(counts)) >= outcome.shape[1]
        present = (data.number > 0) | np.isfinite(data.truth)
        weights = None
        if not present.all():
            outcome = np.pad(outcome, ((0, 0), (0, outside.sum())), "mean")
            weights = gap_weights(present, outcome, covariates.given, counts)
        if outside.any():
            covariates = Covariates(*(np.vstack([each, outside]) for each in covariates))
        sampling = Sampling(
            censored=bool(data.is_limit.any()),
            gaps=not data.number.all(),
            reweighted=weights is not None,
            truncated=spec.selected is not None,
        )
        weights = (present if weights is None else weights) / sample.design_effect
        study = cls(spec, data, covariates, counts, weights, outside, sampling)
        study = replace(study, is_sampled=units.is_sampled)
        shows_error = spec.learns_size and textbook.sigma > 0
        study = replace(study, has_covariates=readings.has_covariates, shows_error=shows_error)
        return replace(study, sampling=replace(sampling, selected=study._is_selected()))

    @cached_property
    def frequencies(self) -> Array:
        """Count how often each of the N readings occurs, with its unit's frequency."""
        return np.asarray(self.data.weight * self.counts[self.data.unit])

    @cached_property
    def checked(self) -> Array:
        """Mark the units that show an error: the validated ones, or else those with repeats."""
        validated = np.isfinite(self.data.truth)
        return validated if validated.any() else self.data.number > 1

    @cached_property
    def calibrates_on_covariates(self) -> bool:
        """Tell whether validated units can show how the covariates shift a reading."""
        is_validated = self.shows_error and np.isfinite(self.data.truth).any()
        return bool(is_validated and self.has_covariates and len(self.data.given) > 1)

    @property
    def shift_sd(self) -> float:
        """Give the prior SD of the shift by one SD of a covariate, in SDs of the error."""
        return ridge_penalty(float(self.counts @ self.checked), len(self.data.given) - 1) ** -0.5

    def least_squares(self, values: Array, given: Array, units: Array) -> Regression:
        """Regress exact (u,) values on (g, u) covariates, among the marked units."""
        return regress(values[units], np.zeros(units.sum()), given[:, units], self.counts[units])

    def _is_selected(self) -> bool:
        main = (self.data.number > 0) & ~self.outside
        if not self.shows_error or len(np.unique(self.checked[main])) < 2:
            return False
        # No later choice has touched a unit's first reading.
        first, given = self.data.value[self.data.starts], self.covariates.given
        residual = first - self.least_squares(first, given, main).coef @ given
        return is_selected(self.checked[main], residual[main], self.counts[main])

    @cached_property
    def pilot(self) -> Study:
        """Take a sample that runs evenly through the units, in the order of their readings.

        It is the study itself if they are few. Of the units that show the error it keeps more, if
        those are rare and were chosen at random.
        """
        units = np.flatnonzero(self.weights)
        stride = len(units) // _PILOT_UNITS
        if stride < 3:
            return self
        units = units[np.argsort(self.data.mean[units])]
        checked, others = units[self.checked[units]], units[~self.checked[units]]
        checked_stride = np.clip(len(checked) // _FEWEST_CHECKED, 1, stride)
        stride = checked_stride if self.sampling.selected else stride
        checked, others = (
            checked[checked_stride // 2 :: checked_stride],
            others[stride // 2 :: stride],
        )
        return self.take(np.sort(np.append(checked, others)))

    def take(self, units: Array) -> Study:
        return self._of_units(units, self.data.take(units))

    def singly(self, readings: Array) -> Study:
        """Take the readings at these positions, each as a unit of its own."""
        return self._of_units(self.data.unit[readings], self.data.singly(readings))

    def _of_units(self, units: Array, data: UnitReadings) -> Study:
        parts = {name: getattr(self, name)[units] for name in ("counts", "weights", "outside")}
        # The covariates of x are usually just the readings' own, and then share their memory.
        covariates = (
            data.given if each is self.data.given else columns_at(each, units)
            for each in self.covariates
        )
        return replace(self, data=data, covariates=Covariates(*covariates), **parts)


def covariates_of(readings: Readings, units: Units, given: Array, se_unit: float) -> Covariates:
    """Build the covariates of the exposure model, from the units' own `given` ones.

    With an `se_unit`, which is a typical stated SE, x also depends on the size of a row's SE.
    """
    if se_unit:
        assert readings.sigma is not None
        relative = np.where(np.isnan(readings.sigma), 1, readings.sigma / se_unit)
        size = units.mean(np.log(np.clip(relative, 0.01, 30)))  # finite at 0 and for a huge one
        given = np.vstack([given, size, size**2])
    stated = readings.spread
    return Covariates(given, given if stated is None else units.with_constant(stated))
