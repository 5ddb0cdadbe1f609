"""What a label on an ordered scale says of its score: z = f + ε lies between two cuts.

A label comes as a range of normal scores u, by its rank among its table's labels. The cuts are a monotone map of
those: u plus a learned bend, times the spread of z that the prior expects. The variance of ε is learned too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lpm_torch.functional._probit import log_ndtr

SPREAD = 1.4  # the standard deviation of z over a table, where no prior says more
OPEN = 1e3  # the normal score of an end that is open
NODES, _REACH = 13, 3.0  # the bend is linear between so many normal scores, which reach this far from 0
_STEP = 2 * _REACH / (NODES - 1)
_BEND = 0.25  # the prior standard deviation of the bend's slope between two nodes
_DRIFT = 0.7  # and that of its value at a node
_LEAST_SLOPE = 0.05
_NOISE_BELIEF = 8.0  # the labels that a union's noise variance of 1 is worth
_POOLING = 20.0  # the labels that the union's noise variance is worth in one of its tables
_NOISES = (5e-4, 2.0)  # the least and the most, relative to the variance of z


def _basis(normal_scores: Tensor) -> Tensor:
    """``(..., NODES)``: each node's share in the bend."""
    place = (normal_scores.clamp(-_REACH, _REACH) + _REACH) / _STEP
    return (1 - (place.unsqueeze(-1) - torch.arange(NODES, device=place.device)).abs()).relu()


class Parameters(NamedTuple):
    """What the likelihood of S tables learns."""

    noise: Tensor  # (S,) the variance of ε
    spread: Tensor  # ()
    bend: Tensor  # (NODES,)

    @classmethod
    def of(cls, packed: Tensor) -> "Parameters":
        return cls(packed[:1], packed[1], packed[2:])

    @classmethod
    def start(cls, like: Tensor) -> "Parameters":
        return cls(like.new_ones(1), like.new_tensor(SPREAD), like.new_zeros(NODES))

    def packed(self) -> Tensor:
        """``(S, 2 + NODES)``, of which :meth:`of` reads one row."""
        shared = torch.cat([self.spread.view(1), self.bend]).expand(len(self.noise), -1)
        return torch.cat([self.noise.unsqueeze(1), shared], 1)

    def cuts(self, normal_scores: Tensor) -> Tensor:
        """The values of z that stand for some normal scores."""
        return self.spread * (normal_scores + _basis(normal_scores) @ self.bend)


def log_mass(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) − Φ(low)), taken in the lower tail, where it stays accurate."""
    upper = low + high > 0
    near, far = log_ndtr(torch.where(upper, -low, high)), log_ndtr(torch.where(upper, -high, low))
    return near + (1 - (far - near).exp()).clamp(min=1e-30).log()


def densities(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The density at each end of a standard normal that is known to lie between them."""
    constant = log_mass(low, high) + math.log(2 * math.pi) / 2
    return (-low.square() / 2 - constant).exp(), (-high.square() / 2 - constant).exp()


def _imbalance(values: Tensor, weights: Tensor) -> Tensor:
    """The mean of signs that are as skewed as the values. So a rare event counts as a rare class does."""
    shares = weights / weights.sum().clamp(min=1e-12)
    centred = values - values @ shares
    skew = centred.pow(3) @ shares / (centred.square() @ shares + 0.01).pow(1.5)
    return -skew / (skew.square() + 4).sqrt()


class Intervals(NamedTuple):
    """The labels of S tables with equally many rows, for their one score."""

    ends: Tensor  # (2, n) normal scores
    weights: Tensor  # (n,)
    values: Tensor  # (1, n)
    state: Parameters

    @classmethod
    def of(cls, ends: Tensor, weights: Tensor) -> "Intervals":
        """With a noise of 1 and no bend. A label's value is its expected normal score, plus the imbalance of all."""
        at_low, at_high = densities(ends[0], ends[1])
        expected = at_low - at_high
        return cls(
            ends, weights, (expected + _imbalance(expected, weights)).unsqueeze(0), Parameters.start(ends)
        )

    @property
    def parameters(self) -> Tensor:
        return self.state.packed()

    def batched(self, rows: Tensor, real: Tensor) -> "Intervals":
        flat, state = rows.flatten(), self.state._replace(noise=self.state.noise.expand(len(rows)))
        return Intervals(
            self.ends[:, flat], (self.weights[rows] * real).flatten(), self.values[:, flat], state
        )

    def _by_table(self, values: Tensor) -> Tensor:
        """``(S,)``: each table's weighted sum."""
        tables = len(self.state.noise)
        return (values * self.weights).view(tables, len(self.weights) // tables).sum(1)

    def expecting(self, variance: Tensor) -> "Intervals":
        return self._with(spread=(1 + variance[0]).sqrt())

    def outputs(self, chosen: slice) -> "Intervals":
        return self

    def typical_score(self) -> Tensor:
        at_low, at_high = densities(self.ends[0], self.ends[1])
        return self.state.spread * ((at_low - at_high) @ self.weights / (self.weights.sum() + 1)).view(1, 1)

    def _standardised(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Both cuts in standard deviations of z from its mean, and that standard deviation."""
        noise = self.state.noise
        spread = (noise.repeat_interleave(len(self.weights) // len(noise)) + variance).sqrt()
        low, high = self.state.cuts(self.ends)
        return (low - mean) / spread, (high - mean) / spread, spread

    def derivatives(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        low, high, spread = self._standardised(mean, variance)
        at_low, at_high = densities(low, high)
        narrowing = (at_low - at_high).square() + high * at_high - low * at_low
        return (at_low - at_high) / spread, narrowing.clamp(0, 1) / spread.square()

    def _squared_errors(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Each table's sum of its labels' expected squared errors, each relative to the variance that was predicted."""
        low, high, _ = self._standardised(mean, variance)
        at_low, at_high = densities(low, high)
        return self._by_table((1 + low * at_low - high * at_high)[0].clamp(min=0))

    def _bend_derivatives(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the negative Hessian of the labels' log-probability in the bend."""
        low, high, spread = (part.mT for part in self._standardised(mean, variance))
        at_low, at_high = densities(low, high)
        below, above = _basis(self.ends) * self.state.spread / spread
        slopes, weights = at_high * above - at_low * below, self.weights.unsqueeze(1)
        curvature = slopes.mT @ (weights * slopes)
        curvature += above.mT @ (weights * high * at_high * above) - below.mT @ (
            weights * low * at_low * below
        )
        return self.weights @ slopes, curvature

    def learned(
        self, tables: Sequence["Intervals"], cavities: Sequence[tuple[Tensor, Tensor]]
    ) -> list["Intervals"]:
        """One step towards the parameters under which each label is best predicted from the others."""
        noises = _learn_noises(tables, cavities).split([len(own.state.noise) for own in tables])
        tables = [own._with(noise=noise) for own, noise in zip(tables, noises, strict=True)]
        bend = _learn_bend(tables, cavities)
        return [own._with(bend=bend) for own in tables]

    def _with(self, **changes: Tensor) -> "Intervals":
        return self._replace(state=self.state._replace(**changes))


def _learn_noises(tables: Sequence[Intervals], cavities: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Each table's variance of ε. Its log is drawn towards the union's, and that towards 0."""
    counts = torch.cat([own._by_table(torch.ones_like(own.weights)) for own in tables])
    squares = torch.cat(
        [own.state.noise * own._squared_errors(*cavity) for own, cavity in zip(tables, cavities, strict=True)]
    )
    limits = [share * tables[0].state.spread.square() for share in _NOISES]
    pooled = (squares.sum() / counts.sum().clamp(min=1e-12)).clamp(*limits).log()
    own = (squares / counts.clamp(min=1e-12)).clamp(*limits).log()
    apart = (own - pooled) * counts / (counts + _POOLING)
    return (pooled * counts.sum() / (counts.sum() + _NOISE_BELIEF) + apart).exp()


def _learn_bend(tables: Sequence[Intervals], cavities: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Newton's step for the bend that the tables share, kept monotone."""
    bend = tables[0].state.bend
    identity = torch.eye(NODES, dtype=bend.dtype, device=bend.device)
    slopes = identity.diff(dim=0) / (_BEND * _STEP)
    curvature = slopes.mT @ slopes + identity / _DRIFT**2
    gradient = -curvature @ bend
    for own, cavity in zip(tables, cavities, strict=True):
        slope, bending = own._bend_derivatives(*cavity)
        gradient, curvature = gradient + slope, curvature + bending
    bend = bend + torch.linalg.solve(curvature, gradient)
    rises = bend.diff().clamp(min=(_LEAST_SLOPE - 1) * _STEP)
    monotone = torch.cat([rises.new_zeros(1), rises.cumsum(0)])
    return monotone + (bend - monotone).mean()
