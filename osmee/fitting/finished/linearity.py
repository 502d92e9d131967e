"""The tests of linearity of a noisy fit, each by what its term's design can prove."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

from osmee.common.arrays import Array
from osmee.first_stage.propagation.mean_bias import posterior_mean_biases
from osmee.first_stage.propagation.sources import of_sampling
from osmee.fitting.clustering import Clusters
from osmee.fitting.finished.population_averages import covariance_of_parts
from osmee.fitting.finished.repeat_tests import Repeats
from osmee.fitting.setup import Setup
from osmee.inference.covariance import stacked_influences
from osmee.inference.curve_tests import CurveTests
from osmee.quadrature.posterior import Posterior
from osmee.solver.problem import Influences
from osmee.terms.term_columns import Columns


@dataclass(frozen=True, eq=False)
class Linearity:
    """This tests each spline by its term's repeats, or else by the estimated bias of its means."""

    setup: Setup
    columns: Columns
    posterior: Posterior
    design: Clusters | None
    tests: CurveTests
    is_robust: bool

    def components(self) -> tuple[Array, ...]:
        """Give each spline's components, which are standard normal if it is straight."""
        inputs, tests, found = self.setup.inputs, self.tests, []
        splines = [curve for curve in self.columns.curves if curve.is_spline]
        places = tests.layout.in_each_predictor([curve.columns for curve in splines])
        for number, place in enumerate(places):
            curve = splines[number % len(splines)]
            smooth = inputs.formula.smooths[curve.smooth]
            # The repeats' test is of the mean, which must rest on this linear predictor alone.
            is_of_the_mean = not smooth.part and "zeros" not in inputs.family.parts
            predictor = smooth.predictor if is_of_the_mean else None
            if predictor is None or (repeats := self._repeats.get(predictor)) is None:
                found.append(tests.linearity(place, number, self._biases))
                continue
            multiplier, marginal = (
                curve.multiplier(inputs.training),
                self.posterior.marginals[predictor],
            )
            found.append(
                repeats.bends(
                    tests.straight_rows(place, predictor),
                    1.0 if multiplier is None else multiplier,
                    marginal.units.to_rows(marginal.mean),
                    partial(covariance_of_parts, design=self.design),
                )
            )
        return tuple(found)

    @cached_property
    def _repeats(self) -> dict[int, Repeats | None]:
        """Arrange each term's repeats, unless the model is trusted or the rows are correlated."""
        model, sample = self.setup.error_model, self.setup.inputs.training
        if not self.is_robust or self.tests.problem.dependence is not None:
            return {}
        terms = model.terms(sample.readings, sample.counts)
        return {q: Repeats.of(terms[q]) for q in self.posterior.noisy}

    @cached_property
    def _biases(self) -> Influences:
        sample = self.setup.inputs.training
        shift, errors, is_unidentified = posterior_mean_biases(
            self.setup.error_model, self.posterior, sample
        )
        if is_unidentified:
            errors += of_sampling(self.setup.with_uncertainty.error_model, sample)
        return stacked_influences(self.tests.problem.posterior, [shift, *errors])
