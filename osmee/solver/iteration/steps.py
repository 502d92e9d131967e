"""Which steps to try, given the working model's own and those that went before."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.family import Family
from osmee.solver.problem import Layout, Problem
from osmee.solver.working_model import Solution

_MEMORY, _SECANT_MEMORY = 5, 12
_HALVINGS = 25
#: The most that one step moves a noisy term on the link scale, at these quantiles of x.
_STRIDE, _PROBED = 2.0, np.linspace(0.02, 0.98, 13)


class StepLimits:
    """This limits how far one step may move the terms, which changes the path but not its end."""

    def __init__(self, problem: Problem, layout: Layout, family: Family) -> None:
        self.problem, self.layout, self.log = problem, layout, family.has_log_link
        self.probes: list[tuple[slice, Array]] = []
        #: The longest safe move on the link scale.
        self.stride = _STRIDE if self.log or family.is_probability else np.inf
        for term in problem.terms:
            if self.stride == np.inf and not layout.part_of(term.columns.start):
                continue
            assert problem.posterior is not None
            by, counts = term.multiplier, problem.counts
            size = 1.0 if by is None else float(np.average(by**2, weights=counts)) ** 0.5
            typical = term.typical_columns(problem.posterior, counts, _PROBED)
            self.probes.append((term.columns, typical * size))

    def reach(self, step: Array) -> float:
        """Measure how far a step moves the terms, as a multiple of the most that is safe."""
        problem, design = self.problem, self.layout.by_predictor(step)
        main, further = np.split(design[:, problem.exact_columns], [self.layout.predictors])
        moves = [np.abs(probe @ design[:, place].T).max() for place, probe in self.probes]
        moves.append(np.abs(further @ problem.exact).max(initial=0) / 2)
        if problem.posterior is None and self.log:
            # One large y can throw a log mean far up, from where it returns by 1 an iteration.
            moves.append((main @ problem.exact).max() / 2)
        return float(max(moves)) / _STRIDE


class Steps:
    """These are the steps to try in turn.

    Mixed ones come first, and from iteration `secants_from` those of BFGS. Each ends with its
    halves.
    """

    def __init__(self, limits: StepLimits, secants_from: float) -> None:
        self.reach, self.secants_from = limits.reach, secants_from
        self.mixing, self.secants = _Mixing(), _Secants()

    def proposals(self, number: int, solution: Solution) -> Iterator[Array]:
        self.secants.remember(solution)
        if number >= self.secants_from:
            step = solution.allowed(self.secants.step(solution))
            step = step / max(self.reach(step), 1)
        else:
            if (mixed := self.mixing.step(solution)) is not None and self.reach(mixed) <= 1:
                yield solution.allowed(mixed)
                self.mixing.forget()
            step = solution.step / max(self.reach(solution.step), 1 / self.mixing.length())
            step = solution.allowed(step)
        yield from (step / 2**halving for halving in range(_HALVINGS))


class _Mixing:
    """This is Anderson mixing, which combines recent iterates so that the next step is shortest."""

    def __init__(self) -> None:
        self.past: list[tuple[Array, Array]] = []
        self.size, self.relaxation, self.stretch, self.crawling = np.inf, 1.0, 1, False

    def step(self, solution: Solution) -> Array | None:
        """Give the mixed step, if it can be trusted."""
        coef, step, size = solution.coef, solution.step, solution.step_size
        self.past = [*self.past[-_MEMORY:], (coef, step)]
        # Steps that grow while turning back are an oscillation, which shorter ones calm.
        turn = self.past[-2][1] @ solution.times(step) / size**2 if size > 0.85 * self.size else 0
        self.size, self.crawling = size, turn > 0.8
        self.relaxation = min(max(self.relaxation * (0.5 if turn < 0 else 1.15), 0.1), 1)
        if len(self.past) < 2 or size >= 1 or self.crawling:
            return None
        moves, changes = (np.diff(part, axis=0) for part in zip(*self.past, strict=True))
        metric = np.array([solution.times(change) for change in changes])
        gram = metric @ changes.T
        gram += np.diag(1e-8 * gram.diagonal() + 1e-300)
        mix = np.linalg.solve(gram, metric @ step)
        mixed = self.relaxation * (step - mix @ changes) - mix @ moves
        weighted = solution.times(mixed)
        short = weighted @ mixed < min(10 * size, size + 0.3) ** 2
        return mixed if weighted @ step > 0 and short else None

    def forget(self) -> None:
        self.past = self.past[-1:]

    def length(self) -> float:
        """Give the length of the plain step. Far off, squared scores overstate the curvature."""
        self.stretch = min(2 * self.stretch, 32) if self.crawling else 1
        return self.relaxation * self.stretch


class _Secants:
    """This is limited-memory BFGS around the working model, for an engine with an objective.

    One isolated row with a sharp likelihood can have far more, or far less, curvature than its
    information says. The changes in the gradient show how much.
    """

    def __init__(self) -> None:
        self.past: list[tuple[Array, Array]] = []

    def remember(self, solution: Solution) -> None:
        gradient = solution.working.gradient + solution.reaction(solution.free_step)
        self.past = [*self.past[-_SECANT_MEMORY:], (solution.coef, gradient)]

    def step(self, solution: Solution) -> Array:
        moves, rises = (np.diff(part, axis=0) for part in zip(*self.past, strict=True))
        pairs = []
        for move, fall in zip(moves, solution.ridge * moves - rises, strict=True):
            # Powell's damping: where the objective is flat or convex, stretch the step a little.
            expected = solution.times(move)
            seen, least = move @ fall, 0.1 * move @ expected
            if seen < least:
                fall = fall + (least - seen) / (10 * least - seen) * (expected - fall)
            if least > 0:
                pairs.append((move, fall, move @ fall))
        gradient, shares = self.past[-1][1] - solution.ridge * solution.coef, []
        for move, fall, curvature in reversed(pairs):
            shares.append(move @ gradient / curvature)
            gradient = gradient - shares[-1] * fall
        step = solution.solve(gradient)
        for (move, fall, curvature), share in zip(pairs, reversed(shares), strict=True):
            step = step + (share - fall @ step / curvature) * move
        return step
