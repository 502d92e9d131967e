"""What was learned about the data's columns, and the one way from rows to a `Sample`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from osmee.bases.piecewise import Piecewise
from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, name_rows
from osmee.common.refusals import Features, refuse_pairs
from osmee.data.clustered_values import LevelMeans, with_level_means
from osmee.data.columns.evaluator import Evaluator, Rows
from osmee.data.columns.identifiers import combinations_of, read_groups
from osmee.data.columns.linear import LinearDesign, factor_values
from osmee.data.design.selection import (
    Needs,
    complete_rows,
    given_codes,
    mean_codes,
    occasion_codes,
)
from osmee.data.design.series import read_series
from osmee.data.design.survey import Clusters
from osmee.data.design.weights import effective_counts, read_offset, read_weights
from osmee.data.facts import Facts
from osmee.data.features import model_features
from osmee.data.labels import read_label_chances
from osmee.data.matched_sets import in_sets, without_sets
from osmee.data.outcome.follow_up import first_entry, read_follow_up
from osmee.data.outcome.guessed_response import read_any_response
from osmee.data.outcome.recorded_response import read_misclassified
from osmee.data.outcome.response_values import Response
from osmee.data.readings.error_columns import (
    correlations,
    read_classes,
    read_readings,
    response_correlations,
)
from osmee.data.readings.outside import outside_rows
from osmee.data.readings.reading_arrays import Readings
from osmee.data.readings.visits import (
    history_of,
    in_columns,
    read_occasions,
    read_times,
    subjects_of_visits,
)
from osmee.data.response_errors import expected_variances
from osmee.data.sample import Sample
from osmee.formula.specs import ClassSpec, ErrorSpec, Formula
from osmee.responses.cox.hazards import FollowUp
from osmee.responses.details import Details
from osmee.responses.families.counts import Binomial
from osmee.responses.families.measured import MeasuredGaussian
from osmee.responses.families.misclassified import Misclassification
from osmee.responses.family import Family


@dataclass(frozen=True, eq=False)
class Inputs:
    """This holds what was learned about the data's columns, and makes a `Sample` of any rows.

    Attributes
    ----------
    arguments : dict
        The code for each of offset, exposure, var_weights, freq_weights and the survey's weights
        that was given.
    aliases : dict
        For an argument passed as a named Series, that name: new data may have such a column.
    group_levels : dict
        The levels of each re() group.
    sigmas : tuple
        For each noisy predictor, sigma_w if it is one number.
    given : dict
        The terms of each explicit given= and spread=.
    given_splines : dict
        By the variable of each s() term, the functions that stand for it in the default given.
    dropped : tuple of int
        How many rows had missing values, and how many had no weight.
    left_out : tuple of tuples
        For each noisy predictor, and then each factor, the default covariates that would reveal the
        response.
    event_history : bool
        Whether each subject is followed until its one event, if it has one.
    outside : Evaluator or None
        The columns of an outside study.
    kept_facts : Facts or None
        All that is left of the rows, if they have been removed.
    strata_levels : dict
        The levels of each strata() variable.
    strata : array or None
        Their combinations that occur, as flat positions among all combinations.
    survey : Clusters or None
    positions : array or None
        Where the rows are in the caller's data. It is not saved.
    gaps : dict
        By column, how many of the dropped rows lack it.
    visits : Evaluator or None
        The rows of a table of readings that belong to the subjects of the fit.
    occasions : dict
        By the label of a term, the terms of its occasion=.
    cautions : tuple of str
        What was amiss in the caller's tables. It is not saved.
    """

    formula: Formula
    family: Family
    evaluator: Evaluator
    arguments: dict[str, str]
    aliases: dict[str, str]
    linear: LinearDesign
    group_levels: dict[str, pd.Index]
    sigmas: tuple[float | None, ...]
    given: dict[str, LinearDesign]
    given_splines: dict[str, Piecewise]
    dropped: tuple[int, int]
    left_out: tuple[tuple[int, ...], ...] = ()
    event_history: bool = False
    outside: Evaluator | None = None
    kept_facts: Facts | None = None
    strata_levels: dict[str, pd.Index] = field(default_factory=dict)
    strata: Array | None = None
    survey: Clusters | None = None
    positions: Array | None = None
    gaps: dict[str, int] = field(default_factory=dict)
    #: Whether the strata are matched sets, whose members inform each other's true values.
    is_matched: bool = False
    #: How many of the data's rows subset= left out.
    outside_subset: int = 0
    visits: Evaluator | None = None
    occasions: dict[str, LinearDesign] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    #: The random intercepts of the true values.
    level_means: tuple[LevelMeans, ...] = ()

    @cached_property
    def facts(self) -> Facts:
        if self.kept_facts is not None:
            return self.kept_facts
        sample, evaluator, smooths = self.training, self.evaluator, self.formula.smooths
        values = (evaluator.evaluate(smooth.variable, evaluator.training) for smooth in smooths)
        counts = sample.counts if self.survey is None else np.ones(len(sample.counts))
        return Facts(
            (float(counts.sum()), float(counts @ sample.has_readings)),
            self.response.classes,
            tuple(len(each.given) > 0 for each in sample.readings),
            tuple(getattr(each, "dtype", np.dtype(float)).kind == "M" for each in values),
            tuple(
                by is not None
                and s.by not in self.linear.levels
                and bool(np.isin(by, (0, 1)).all())
                for s, by in zip(smooths, sample.by, strict=True)
            ),
            (
                float(counts @ sample.response[0]),
                float(counts * sample.has_readings @ sample.response[0]),
            ),
            sample.details.rates if isinstance(sample.details, Misclassification) else (0.0, 0.0),
            0.0 if sample.series is None else sample.series.step,
        )

    @property
    def has_many_strata(self) -> bool:
        """Tell whether the strata are too many for the true value to have a mean in each."""
        return self.strata is not None and len(self.strata) > MOST_STRATA_FOR_X

    @property
    def is_prospective(self) -> bool:
        """Tell whether subjects wait for an event, so that a row must know nothing of
        its future.
        """
        return self.formula.survival or self.event_history

    def clustered_within(self, predictor: int) -> list[str]:
        """Name the groupings in which a predictor's true value has a random intercept."""
        terms = (each.term for each in self.level_means if each.predictor == predictor)
        return [self.formula.random[term].group for term in terms]

    def without_rows(self) -> Inputs:
        codes = [*mean_codes(self.formula), *given_codes(self.formula.latent)]
        codes += [code for spec in self.formula.errors for code in spec.reading_names]
        codes += [code for spec in self.formula.errors for code in spec.instrument]
        codes += [spec.time for spec in self.formula.errors if spec.time]
        occasions = [code for spec in self.formula.errors for code in occasion_codes(spec)]
        evaluator = self.evaluator.without_rows(codes + occasions * (self.visits is None))
        survey = self.survey and self.survey.without_rows()
        return replace(
            self,
            evaluator=evaluator,
            outside=None,
            visits=self.visits and self.visits.without_rows(occasions),
            kept_facts=self.facts,
            survey=survey,
            positions=None,
        )

    @cached_property
    def response(self) -> Response:
        return read_any_response(self.evaluator, self.formula, self.family, self._counts)

    @cached_property
    def _counts(self) -> Array:
        if self.survey is None:
            return read_weights(self.evaluator, self.arguments, "freq_weights")
        return effective_counts(read_weights(self.evaluator, self.arguments, "weights"))

    @property
    def follow_up(self) -> FollowUp:
        stratum = self._strata(self.evaluator.training)
        return read_follow_up(self.evaluator, self.formula, stratum, self.response.values[0])

    def _strata(self, rows: Rows) -> Array | None:
        if self.strata is None or not all(
            self.evaluator.has(rows, code) for code in self.formula.strata
        ):
            return None
        flat = combinations_of(self.evaluator, rows, self.strata_levels)
        if (unseen := ~np.isin(flat, self.strata)).any():
            raise OsmeeError(
                f"strata({', '.join(self.formula.strata)}): the fit had no such stratum as in "
                f"{name_rows(rows.labels, unseen)}, so it has no baseline hazard. Drop those rows."
            )
        return np.searchsorted(self.strata, flat)

    def refuse(self, wanted: Features) -> None:
        """Raise an error unless the model's features go with those that a call asks for."""
        features = {
            **model_features(self.formula, self.family, ["survey"] * (self.survey is not None)),
            "replicate weights": self.survey is not None and self.survey.scale is not None,
        }
        refuse_pairs({**features, **wanted})

    def require_rows(self) -> None:
        if self.kept_facts is not None:
            raise OsmeeError(
                "This needs the training rows, which remove_data() has removed. The model still "
                "gives its summary and curves, and predicts for new data."
            )

    @cached_property
    def training(self) -> Sample:
        self.require_rows()
        rows = self.evaluator.training
        precision = read_weights(self.evaluator, self.arguments, "var_weights")
        counts = self._counts
        sample = self.sample(rows, True, self.visits.training if self.visits else None)
        is_sampled = self.survey is not None
        readings = (
            replace(term, outside=self._outside(q), is_sampled=is_sampled)
            for q, term in enumerate(sample.readings)
        )
        sample = replace(
            sample,
            readings=tuple(readings),
            recorded=tuple(replace(term, is_sampled=is_sampled) for term in sample.recorded),
            response=self.response.values,
            precision=precision * self.response.trials,
            counts=counts,
            has_trials=isinstance(self.family, Binomial),
            corr=response_correlations(self.formula, self.evaluator),
            series=read_series(self.formula.series, self.evaluator),
            guesses=self.response.guesses,
            true_response=self.response.truth,
            label_chance=read_label_chances(self.evaluator, self.formula),
        )
        if self.is_matched:
            sample = in_sets(self.formula, sample)
        if (spec := self.formula.response_classes) is not None:
            recorded, classes = sample.response[0], self.response.classes
            y, details = read_misclassified(self.evaluator, spec, classes, recorded, counts)
            return replace(sample, response=y[None], details=details)
        return replace(sample, details=self._details(sample))

    def _details(self, sample: Sample) -> Details | None:
        if self.formula.survival:
            return replace(self.follow_up, is_weighted=self.survey is not None)
        if not isinstance(self.family, MeasuredGaussian):
            return None
        bars = self.response.errors
        assert bars is not None
        if self.family.computed:
            return replace(bars, variance=expected_variances(bars.variance, sample))
        return bars

    @cached_property
    def _typical_readings(self) -> list[float]:
        numbers = range(len(self.formula.errors))
        return [float(np.nanmean(self.each_reading(q).first)) for q in numbers]

    def _first(self, predictor: int, readings: Readings) -> Array:
        """Give each row's first reading.

        A row with none gets a typical one, which holds its place and has no weight.
        """
        gaps = np.isnan(first := readings.first)
        return np.where(gaps, self._typical_readings[predictor], first) if gaps.any() else first

    def _outside(self, predictor: int) -> Readings | None:
        if self.outside is None:
            return None
        found = outside_rows(self.formula, predictor, self.evaluator, self.outside.training)
        if found is None:
            return None
        readings = self.sample(found[0], observed=True).readings[predictor]
        return replace(readings, has_covariates=found[1] or not len(readings.given))

    def sample(self, rows: Rows, observed: bool, visits: Rows | None = None) -> Sample:
        """Read the predictors of complete rows. If `observed`, me() columns are noisy readings.

        Those of a term with a key are in `visits`, if there are any.
        """
        evaluator, formula, ones = self.evaluator, self.formula, np.ones(len(rows.labels))
        readings = [self._readings(q, rows, visits) for q in range(len(formula.errors) * observed)]
        sample = Sample(
            rows.labels,
            np.zeros((self.family.n_outputs, len(ones))),
            ones,
            ones,
            read_offset(evaluator, formula.offsets, self.arguments, rows),
            self.linear.matrix(evaluator, rows),
            tuple(
                self._first(s.predictor, readings[s.predictor])
                if observed and s.predictor is not None
                else evaluator.numbers(s.variable, rows)
                for s in formula.smooths
            ),
            tuple(self._by(s.label, s.by, rows) if s.by else None for s in formula.smooths),
            tuple(
                read_groups(evaluator, s.codes, rows, self.group_levels[s.group])
                for s in formula.random
            ),
            tuple(evaluator.numbers(s.slope, rows) if s.slope else ones for s in formula.random),
            tuple(len(self.group_levels[spec.group]) for spec in formula.random),
            strata=self._strata(rows),
            entry=evaluator.numbers(formula.entry, rows)
            if formula.entry and self.evaluator.has(rows, formula.entry)
            else None,
        )
        completed = (self._with_covariates(q, rows, sample, readings) for q in range(len(readings)))
        sample = replace(sample, readings=tuple(completed))
        return self._with_records(rows, sample) if observed and formula.factors else sample

    def _with_records(self, rows: Rows, sample: Sample) -> Sample:
        formula, evaluator, recorded = self.formula, self.evaluator, []
        for number, spec in enumerate(formula.factors, len(formula.errors)):
            classes = read_classes(evaluator, spec, self.linear.levels[spec.label], rows)
            classes = self._with_given(number, classes, rows, sample, [])
            recorded.append(without_sets(classes) if self.is_matched else classes)
        labels = [spec.label for spec in formula.factors]
        changing = [at for at, term in enumerate(self.linear.terms) if formula.has_factor(term)]
        changes = [
            (
                self.linear.matrix(evaluator, rows, dict(zip(labels, held, strict=True)))
                - sample.linear
            )[changing]
            for held in np.ndindex(*(len(self.linear.levels[label]) for label in labels))
        ]
        return replace(
            sample,
            recorded=tuple(recorded),
            reclassified=np.array(changes),
            changing=tuple(changing),
        )

    def _by(self, label: str, code: str, rows: Rows) -> Array:
        values = factor_values(self.evaluator, code, rows, self.linear.levels.get(code))
        if values.ndim > 1:
            raise OsmeeError(f"{label}: by={code} has several columns. Give one number or factor.")
        return values

    def each_reading(self, predictor: int) -> Readings:
        """Give the fit's readings in the rows that hold them, which may be those of readings=."""
        spec = self.formula.errors[predictor]
        source = self.visits if spec.key and self.visits else self.evaluator
        by_subject = replace(spec, group=spec.group or spec.key)
        return read_readings(self.evaluator, by_subject, self.sigmas[predictor], source.training)

    def _readings(self, predictor: int, rows: Rows, visits: Rows | None) -> Readings:
        spec, evaluator = self.formula.errors[predictor], self.evaluator
        holder = visits if spec.key and visits else rows
        each = read_readings(evaluator, spec, self.sigmas[predictor], holder)
        if spec.occasion:
            source = self.visits if spec.key and self.visits else evaluator
            design = self.occasions.get(spec.label)
            each = _without_blank_occasions(source, spec, holder, each)
            each = replace(each, occasions=read_occasions(source, spec, design, holder, each))
        subjects = owner = np.asarray(each.subjects)
        if holder is not rows:
            subjects, owner = subjects_of_visits(evaluator, str(spec.key), rows, holder)
        if spec.time:
            times = read_times(evaluator, spec, holder, each), evaluator.numbers(spec.time, rows)
            history = history_of(each, times[0], owner, subjects, times[1])
            history = replace(history, is_prospective=self.is_prospective)
            values, nothing = history.carried_forward()[None], np.zeros((0, len(subjects)))
            return Readings(values, nothing, rows.labels, subjects=subjects, history=history)
        if holder is rows:
            return each
        each = in_columns(spec, each, owner, subjects)
        return replace(each, index=rows.labels, subjects=subjects if spec.group else None)

    def _with_covariates(
        self, predictor: int, rows: Rows, sample: Sample, readings: list[Readings]
    ) -> Readings:
        spec, term = self.formula.errors[predictor], readings[predictor]
        if spec.spread is not None:
            design = self.given[spec.spread]
            spread = design.matrix(self.evaluator, rows)[1:]
            term = replace(term, spread=spread, spread_names=design.term_names[1:])
        if self.formula.correlation_columns(False):
            alike = [other.kind == spec.kind for other in self.formula.errors]
            term = replace(
                term, corr=correlations(self.formula, self.evaluator, rows, False)[predictor, alike]
            )
        term = self._with_given(predictor, term, rows, sample, readings)
        # Whatever one term is regressed on is a covariate of the terms that are joined to it.
        for other, theirs in zip(self.formula.errors, readings, strict=True):
            if other.is_regressed and other.kind == spec.kind and other is not spec:
                given = np.vstack([term.given, theirs.stand_ins])
                term = replace(term, given=given, names=(*term.names, *other.stand_ins))
        if spec.given is None:
            means = [each for each in self.level_means if each.predictor == predictor]
            term = with_level_means(self.formula, sample, term, means)
        return without_sets(term) if self.is_matched else term

    def _with_given(
        self, predictor: int, term: Readings, rows: Rows, sample: Sample, readings: list[Readings]
    ) -> Readings:
        spec = self.formula.latent[predictor]
        if spec.given is not None:
            design = self.given[spec.given]
            given = design.matrix(self.evaluator, rows)[1:]
            return replace(term, given=given, names=design.term_names[1:])
        left_out = self.left_out[predictor] if self.left_out else ()
        found = enumerate(self.default_covariates(spec, sample, readings, term.subjects))
        kept = [pair for number, pair in found if number not in left_out]
        given = np.reshape([values for _, values in kept], (len(kept), len(rows.labels)))
        return replace(term, given=given, names=tuple(name for name, _ in kept))

    def default_covariates(
        self,
        spec: ErrorSpec | ClassSpec,
        sample: Sample,
        readings: list[Readings],
        subjects: Array | None,
    ) -> Iterator[tuple[str, Array]]:
        """List everything else that is known of a row, with the name of its term."""
        for at, codes in self.linear.distinct():
            if not self.formula.has_factor(codes):
                yield ":".join(codes), sample.linear[at]
        if self.formula.offsets or {"offset", "exposure"} & set(self.arguments):
            yield OFFSET, sample.offset
        in_main = {each.label for each in self.formula.smooths if not each.part}
        for smooth, values in zip(self.formula.smooths, sample.variables, strict=True):
            if smooth.predictor is None and not (smooth.part and smooth.label in in_main):
                spline = self.given_splines.get(smooth.variable)
                columns = values[None] if spline is None else spline(values).T
                yield from ((smooth.variable, column) for column in columns)
        for term, slopes in zip(self.formula.random, sample.slopes, strict=True):
            if term.slope:
                yield term.slope, slopes
        if sample.entry is not None:
            yield str(self.formula.entry), first_entry(sample.entry, subjects)
        if self.strata is not None and not (self.has_many_strata or self.is_matched):
            name = f"strata({', '.join(self.formula.strata)})"
            yield from (
                (name, np.asarray(sample.strata == at, float)) for at in range(1, len(self.strata))
            )
        # Readings of the same kind are modelled jointly with this one; the rest are covariates.
        for q, other in enumerate(self.formula.errors):
            if isinstance(spec, ErrorSpec) and other.kind != spec.kind:
                first, logged = self._first(q, readings[q]), other.form.is_logged
                yield other.reading, np.log(np.abs(first) + 1e-300) if logged else first


def _without_blank_occasions(
    evaluator: Evaluator, spec: ErrorSpec, rows: Rows, each: Readings
) -> Readings:
    """Take a reading as missing if its occasion is, since its shift is then unknown."""
    needs = Needs([evaluator.columns_of(code) for code in occasion_codes(spec)], [], [])
    is_known = complete_rows(rows.columns, needs, len(rows.labels))
    return replace(each, values=np.where(is_known, each.values, np.nan))


OFFSET = "the offset"
#: More strata than this are matched sets, too small for x to have a mean in each.
MOST_STRATA_FOR_X = 20
