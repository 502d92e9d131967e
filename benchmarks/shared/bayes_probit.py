"""The Bayesian spline of Berry, Carroll and Ruppert (2002), for a binary response.

The model is theirs: a probit on truncated lines, normal x, a known error SD and vague priors.
A sampler that alternates between the true values and the curve hardly moves when the error is
large, which would be unfair to the model. So the true values are integrated out on a grid, and
the coefficients move by Hamiltonian Monte Carlo. All chains advance together.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr

KNOTS, CHAINS, WARM_UP, DRAWS, LEAPS = 20, 6, 200, 600, 10
BINS, NODES = 64, 56
#: Shape and rate of the penalty's gamma prior, and the prior variance of the line.
VAGUE, DIFFUSE = 0.01, 100.0


class Sampler:
    """Works on standardised readings. Arrays have a row for each chain."""

    def __init__(
        self, y: np.ndarray, w: np.ndarray, error: float, rng: np.random.Generator
    ) -> None:
        self.rng, self.error, self.n = rng, error, len(w)
        self.knots = np.quantile(w, np.linspace(0, 1, KNOTS + 2)[1:-1])
        bins = np.unique(np.rint((w - w.min()) / np.ptp(w) * BINS), return_inverse=True)[1]
        self.trials, self.events = np.bincount(bins), np.bincount(bins, y)
        self.readings = np.bincount(bins, w) / self.trials
        self.nodes = np.linspace(w.min() - 1, w.max() + 1, NODES)
        self.basis = self.design(self.nodes)
        self.node_weights = self._draw_law()
        self.coef, self.penalty = np.zeros((CHAINS, KNOTS + 2)), 10 ** rng.uniform(-1, 2, CHAINS)
        self.step = np.full(CHAINS, 0.3)

    def design(self, x: np.ndarray) -> np.ndarray:
        return np.vstack([np.ones_like(x), x, np.maximum(x - self.knots[:, None], 0)])

    def _draw_law(self) -> np.ndarray:
        """Draw the mean and variance of x given the readings; return each bin's node weights."""
        total = np.maximum(self.n / self.rng.chisquare(self.n - 1, CHAINS), 1.05 * self.error)
        mean = self.rng.normal(0, np.sqrt(total / self.n))[:, None, None]
        shrink = (1 - self.error / total)[:, None, None]
        centre = mean + shrink * (self.readings[:, None] - mean)
        weights = np.exp(np.maximum(-0.5 * (self.nodes - centre) ** 2 / (shrink * self.error), -60))
        return weights / weights.sum(axis=2, keepdims=True)

    def _chances(self, coef: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eta = np.clip(coef @ self.basis, -30, 30)
        chance = np.clip((weights @ ndtr(eta)[:, :, None])[:, :, 0], 1e-12, 1 - 1e-12)
        return chance, np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)

    def _ridge(self, penalty: np.ndarray) -> np.ndarray:
        return np.where(np.arange(KNOTS + 2) < 2, 1 / DIFFUSE, penalty[:, None])

    def log_density(self, coef: np.ndarray, penalty: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The posterior of the coefficients and the log penalty."""
        chance = self._chances(coef, weights)[0]
        fit = np.log(chance) @ self.events + np.log1p(-chance) @ (self.trials - self.events)
        prior = (KNOTS / 2 + VAGUE) * np.log(penalty) - VAGUE * penalty
        return fit + prior - 0.5 * (self._ridge(penalty) * coef**2).sum(axis=1)

    def _gradient(self, coef: np.ndarray) -> np.ndarray:
        chance, slope = self._chances(coef, self.node_weights)
        residual = (self.events - self.trials * chance) / (chance * (1 - chance))
        by_node = (residual[:, None] @ self.node_weights)[:, 0] * slope
        return by_node @ self.basis.T - self._ridge(self.penalty) * coef

    def tune(self) -> None:
        """Take the chains' average Fisher information as the metric."""
        chance, slope = self._chances(self.coef, self.node_weights)
        rows = (self.node_weights * slope[:, None]) @ self.basis.T
        rows = (rows * np.sqrt(self.trials / (chance * (1 - chance)))[:, :, None]).reshape(
            -1, KNOTS + 2
        )
        information = rows.T @ rows / CHAINS
        line = information[:2, :2] + np.eye(2) / DIFFUSE
        lean = np.linalg.solve(line, information[:2, 2:])
        self.spectrum, vectors = np.linalg.eigh(information[2:, 2:] - information[2:, :2] @ lean)
        self.axes = np.block(
            [
                [np.linalg.inv(np.linalg.cholesky(line)).T, -lean @ vectors],
                [np.zeros((KNOTS, 2)), vectors],
            ]
        )
        self.to_axes = np.linalg.inv(self.axes)

    def _scales(self, penalty: np.ndarray) -> np.ndarray:
        """The approximate posterior SD along each of `axes`."""
        return np.hstack(
            [np.ones((CHAINS, 2)), (np.maximum(self.spectrum, 0) + penalty[:, None]) ** -0.5]
        )

    def climb(self) -> None:
        """Move each chain towards its mode, since a first trajectory from afar can fly off."""
        for _ in range(15):
            self.tune()
            self.coef += (
                0.3
                * (self._gradient(self.coef) @ self.axes * self._scales(self.penalty) ** 2)
                @ self.axes.T
            )

    def _accept(self, log_ratio: np.ndarray) -> np.ndarray:
        return -self.rng.standard_exponential(CHAINS) < log_ratio

    def advance(self, adapt: bool) -> None:
        rng, scales = self.rng, self._scales(self.penalty)
        density = self.log_density(self.coef, self.penalty, self.node_weights)
        coef, momentum = self.coef, rng.standard_normal(self.coef.shape)
        energy, step = (
            0.5 * (momentum**2).sum(axis=1),
            (self.step * np.exp(rng.uniform(-1.5, 0.7, CHAINS)))[:, None],
        )
        for leap in range(LEAPS + 1):
            force = self._gradient(coef) @ self.axes * scales
            momentum = momentum + step * force * (0.5 if leap in (0, LEAPS) else 1)
            if leap < LEAPS:
                coef = coef + step * (momentum * scales) @ self.axes.T
        new = self.log_density(coef, self.penalty, self.node_weights)
        moved = self._accept(new - density + energy - 0.5 * (momentum**2).sum(axis=1))
        self.coef[moved], density[moved] = coef[moved], new[moved]
        if adapt:
            self.step *= np.exp(0.15 * (moved - 0.8))

        # Move the penalty together with the coefficients that only the prior holds.
        for stride in (0.5, 1.5, 3):
            penalty = self.penalty * np.exp(stride * rng.standard_normal(CHAINS))
            stretch = self._scales(penalty) / self._scales(self.penalty)
            coef = (self.coef @ self.to_axes.T * stretch) @ self.axes.T
            new = self.log_density(coef, penalty, self.node_weights)
            moved = self._accept(new - density + np.log(stretch).sum(axis=1))
            self.coef[moved], self.penalty[moved], density[moved] = (
                coef[moved],
                penalty[moved],
                new[moved],
            )

        weights = self._draw_law()
        moved = self._accept(self.log_density(self.coef, self.penalty, weights) - density)
        self.node_weights[moved] = weights[moved]
        self.penalty = rng.gamma(VAGUE + KNOTS / 2, size=CHAINS) / (
            VAGUE + 0.5 * (self.coef[:, 2:] ** 2).sum(axis=1)
        )


def split_r_hat(chains: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's statistic over half-chains, for (chains, draws, points)."""
    halves = np.concatenate(np.split(chains, 2, axis=1))
    within, between = (
        halves.var(axis=1, ddof=1).mean(axis=0),
        halves.mean(axis=1).var(axis=0, ddof=1),
    )
    return np.sqrt(1 - 1 / halves.shape[1] + between / np.maximum(within, 1e-300))


def posterior_curve(data: pd.DataFrame, sigma_w: float, grid: np.ndarray, seed: int) -> dict:
    """The posterior mean, the worst R-hat on the grid, and the Monte Carlo variance of the mean."""
    y, w = data["y"].to_numpy(), data["w"].to_numpy()
    centre, unit = w.mean(), w.std()
    sampler = Sampler(y, (w - centre) / unit, (sigma_w / unit) ** 2, np.random.default_rng(seed))
    at_grid, draws = sampler.design((grid - centre) / unit), []
    sampler.climb()
    for step in range(WARM_UP + DRAWS):
        if step < WARM_UP - 20 and step % 10 == 0:
            sampler.tune()
        sampler.advance(adapt=step < WARM_UP)
        draws.append(ndtr(sampler.coef @ at_grid))
    chains = np.swapaxes(draws[WARM_UP:], 0, 1)
    return {
        "curve": chains.mean(axis=(0, 1)).round(6).tolist(),
        "r_hat": float(split_r_hat(chains).max()),
        "monte_carlo_variance": float(chains.mean(axis=1).var(axis=0, ddof=1).mean() / CHAINS),
    }
