"""One term's fitted first stage, whatever its design and however it was estimated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from osmee.common.arrays import Array
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.fitted.normal_approximation import Normal
from osmee.first_stage.fitted.term_posterior import PooledReading, TermPosterior, term_posterior
from osmee.first_stage.fitted.visit_model import VisitModel
from osmee.first_stage.likelihood.readings_model import ReadingsModel
from osmee.first_stage.likelihood.sampling import Sampling
from osmee.first_stage.likelihood.study import Study, covariates_of
from osmee.first_stage.measurement.error_design import ErrorDesign
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.first_stage.search.model_weights import ModelWeights
from osmee.formula.specs import ErrorSpec
from osmee.quadrature.marginal import Marginal

#: An SD below this share of the node spacing is rounding error.
_NEGLIGIBLE = 1e-7
#: Stands for an SD of 0, which has no log.
_TINY = 1e-100

#: An entry goes when its predictor or its readings do, so no row outlives `remove_data`.
_FOUND: WeakKeyDictionary[Predictor, WeakKeyDictionary[Readings, tuple[Array, Term]]]
_FOUND = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor:
    """This is one term's fitted first stage: its error design and its exposure model.

    Numbers are on the working scale, which is x, or log x under multiplicative error.

    Attributes
    ----------
    design : ErrorDesign
        p(readings | x).
    exposure : Exposure
        p(x | z).
    centre, spread : float
        Mean and SD of the true values, over all covariates.
    resolution : float
        The widest node spacing that follows a fitted curve.
    remark : str
        What was found, for the summary.
    se_unit : float
        If x depends on its reading's SE, a typical SE; otherwise 0.
    strength : float
        If x is regressed on stand-ins, their robust F statistic.
    is_reweighed : bool
        True only for one of several terms in a file from before format 4.
    visits : VisitModel or None
        With occasion= or time=, what is done to the readings before all the rest.
    """

    spec: ErrorSpec
    design: ErrorDesign
    exposure: Exposure
    centre: float
    spread: float
    resolution: float
    reliability: float
    remark: str = ""
    sampling: Sampling = field(default_factory=Sampling)
    model_weights: ModelWeights = field(default_factory=ModelWeights)
    se_unit: float = 0.0
    strength: float = np.inf
    is_reweighed: bool = False
    visits: VisitModel | None = None

    @property
    def model(self) -> ReadingsModel:
        return ReadingsModel(self.design, self.exposure)

    @property
    def sigma(self) -> float:
        """Give the error SD of one reading, in its own units."""
        return self.spec.error_factor * self.design.sigma

    @property
    def is_noisy(self) -> bool:
        return bool(self.design.sigma) or not self.sampling.is_complete

    @property
    def shape_description(self) -> str:
        shape = self.exposure.description
        is_mixed = (
            self.spec.x_dist == "auto" and shape != "normal" and self.model_weights.general < 1
        )
        return "partly flexible" if is_mixed else shape

    @property
    def has_normal_error(self) -> bool:
        """Tell whether a unit's measured readings reduce to one unbiased value with a
        normal error.
        """
        return self.sampling.is_representative and self.design.is_plainly_normal

    def adjusted(self, recorded: Readings) -> Readings:
        return recorded if self.visits is None else self.visits.applied(recorded)

    def without_rows(self) -> Predictor:
        return replace(self, visits=self.visits and replace(self.visits, uncertainty=None))

    def applied_to(self, recorded: Readings, counts: Array) -> Term:
        """Apply the predictor to some readings.

        Any integral over x is done once for the same ones.
        """
        known = _FOUND.setdefault(self, WeakKeyDictionary())
        if recorded not in known or not np.array_equal(known[recorded][0], counts):
            readings = as_modelled(self.spec, self.adjusted(recorded))
            units = readings.units(counts)
            data = UnitReadings.of(readings, units, self.design.repeats)
            covariates = covariates_of(readings, units, data.given, self.se_unit)
            study = Study.to_predict(self.spec, data, covariates)
            values = term_posterior(
                self.model, study, (self.centre, self.spread), self.is_reweighed
            )
            # The copies keep the entry from holding on to its own keys.
            known[recorded] = counts, Term(replace(self), replace(readings), units, values)
        return known[recorded][1]


class Term(NamedTuple):
    """This is a predictor applied to some readings, which are here `as_modelled`."""

    predictor: Predictor
    readings: Readings
    units: Units
    values: TermPosterior

    @property
    def data(self) -> UnitReadings:
        return self.values.study.data

    @property
    def summary(self) -> PooledReading:
        """Give what is shown as each unit's reading.

        Where x scatters around it, that is x's mean.
        """
        summary = self.values.summary
        if self.predictor.spec.is_direct:
            return PooledReading(*self.values.approximation.moments, summary.given)
        return summary._replace(sd=self.predictor.spec.error_factor * summary.sd)

    def marginal(self, joined: Normal) -> Marginal:
        """Give each unit's distribution of x.

        `joined` is the normal distribution of x given every term's readings.
        """
        predictor = self.predictor
        logged = predictor.spec.form.is_logged
        normal = Marginal(*joined, self.units, logged, predictor.centre, predictor.resolution)
        found = self.values.marginal(normal)
        return replace(found, sd=np.where(found.sd > _NEGLIGIBLE * found.resolution, found.sd, 0))


class TermEstimate(NamedTuple):
    """Every estimator returns this for its term.

    It holds a predictor, the sampling error of the parameters of its `model`, and what the summary
    is to say of it.
    """

    predictor: Predictor
    uncertainty: Uncertainty
    findings: tuple[str, ...] = ()


def working_scale(spec: ErrorSpec, readings: Readings) -> Readings:
    if not spec.form.is_logged:
        return readings
    names = map(spec.column_name, range(len(readings.values)))
    return readings.logged(spec.label, (*names, str(spec.truth)))


def as_modelled(spec: ErrorSpec, recorded: Readings) -> Readings:
    """Put readings on the working scale, with each column in the part that it plays.

    A column that only predicts x is a covariate: an assigned value under Berkson error, an
    instrument, or a reading that has references. What is left as the readings is unbiased for x.
    """
    readings = working_scale(spec, recorded)
    if spec.is_assigned:
        assert readings.sigma is not None
        log_sd = np.log(np.maximum(readings.sigma, _TINY))[None]
        nothing = np.full(readings.values.shape, np.nan)
        return replace(readings, values=nothing, given=readings.values, spread=log_sd, sigma=None)
    if not spec.is_regressed:
        return readings
    given = np.vstack([readings.given, readings.stand_ins])
    values = readings.values if readings.references is None else readings.references
    return replace(readings, values=values, given=given)


def informative_counts(terms: Sequence[tuple[Readings, ErrorDesign]], counts: Array) -> Array:
    """Give the rows' counts, with 0 for those at a known spike in any of the terms.

    An SE of 0 marks an exact row only if the SE was not computed from the reading.
    """
    spikes = [readings.at_known_spike & design.is_plainly_normal for readings, design in terms]
    return np.asarray(counts * ~np.any(spikes, axis=0))
