"""The curvature of the columns' likelihood, for tables narrow enough that Newton's steps pay.

For a pattern of n rows whose covariance has the inverse P, let E = Σ P(x − d)(x − d)ᵀP − nP/2. Minus the second
derivative along the changes C₁ and C₂ of that covariance is then tr(P C₁ E C₂).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dpotrs
from torch import Tensor

from lpm_torch.solvers._objective import Objective
from lpm_torch.solvers.lbfgs._patterns import Group, Patterns, Sums, pooled_sums, rows_by_pattern

_MOST_COST = 5e7  # that of about five quasi-Newton iterations on a small table


class Values(NamedTuple):
    """One number for each parameter."""

    loadings: np.ndarray  # (slots, K)
    offset: np.ndarray  # (cells,)
    excess: np.ndarray  # (cells,) e, where the noise is floor + e²


class Information(NamedTuple):
    """Minus the Hessian for a group of M tied domains and S slots. A domain's own parameters are (d, e)."""

    shared: np.ndarray  # (S·K, S·K)
    cross: np.ndarray  # (M, 2S, S·K)
    own: np.ndarray  # (M, 2S, 2S), without the part from the square of e
    by_noise: np.ndarray  # (M, S) twice the gradient by each noise variance
    precision: np.ndarray  # (M, S) the diagonal of Σ nP, which is the scale of the damping


def _cost(domains: int, slots: int, patterns: float, latent_dim: int) -> float:
    """Roughly the multiplications of one step for a group, with the calls' overhead counted as such."""
    size = slots * latent_dim
    return 1.5e6 + size**2 * (150 + domains * slots) + domains * patterns * (size**2 + slots**3)


def _information(group: Group, sums: Sums, at: Values) -> Information:
    F, slope = at.loadings[group.slots], 2 * at.excess[group.cells]
    (domains, width), diagonal = group.cells.shape, np.arange(len(F))
    P, pull, nP = sums.P, sums.pull, sums.counts * sums.P
    E = sums.squares - nP / 2
    PF, EF, nP = P @ F, E @ F, nP.sum(1)
    misfit = E.sum(1) - nP / 2  # twice the gradient by the covariance

    def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Σ over the first two axes of left[i, k] · right[j, l], as [i, k, j, l]."""
        count = 2 * sums.counts.size
        product = left.reshape(count, -1).T @ right.reshape(count, -1)
        return product.reshape(*left.shape[2:], *right.shape[2:])

    straight = summed(np.concatenate([P, E]), np.concatenate([F.T @ EF, F.T @ PF]))
    straight[:, :, np.arange(F.shape[1]), np.arange(F.shape[1])] -= misfit.sum(0)[..., None]
    crossed = summed(np.concatenate([PF, EF]), np.concatenate([EF, PF]))
    shared = np.add(straight.transpose(0, 2, 1, 3), crossed.transpose(0, 3, 2, 1), order="C")

    P_last, E_last = P.transpose(0, 2, 3, 1), E.transpose(0, 2, 3, 1)  # the patterns come last
    with_offset = P_last @ (pull @ F)[:, None] + pull.swapaxes(1, 2)[:, None] @ PF.swapaxes(1, 2)
    with_noise = P_last @ EF.swapaxes(1, 2) + E_last @ PF.swapaxes(1, 2)
    cross = np.concatenate([with_offset, with_noise * slope[..., None, None]], 1)

    of_noise = np.einsum("mgik,mgik->mik", P, E)
    of_noise[:, diagonal, diagonal] += sums.spread / 2
    own = np.empty((domains, 2 * width, 2 * width))
    own[:, :width, :width] = nP
    own[:, :width, width:] = np.einsum("mgik,mgk->mik", P, pull) * slope[:, None]
    own[:, width:, :width] = own[:, :width, width:].swapaxes(1, 2)
    own[:, width:, width:] = of_noise * slope[:, None] * slope[..., None]
    return Information(
        shared.reshape(F.size, F.size),
        cross.reshape(domains, 2 * width, F.size),
        own,
        misfit[:, diagonal, diagonal],
        nP[:, diagonal, diagonal],
    )


def _solve(group: Group, information: Information, gradient: Values, damping: float, step: Values) -> float:
    """Put a group's damped Newton step into ``step``, and return the gain that the quadratic model expects.

    Raises LinAlgError if that damping leaves the information indefinite.
    """
    shared, cross, own, by_noise, precision = information
    cells, present, latent_dim = group.cells, group.cells >= 0, gradient.loadings.shape[1]
    own_damping = damping * np.tile(np.where(precision > 0, precision, 1.0), 2)
    shared_damping = damping * np.where(precision.any(0), precision.sum(0), 1.0).repeat(latent_dim)
    # The square adds −by_noise to the curvature of e. Its size is the same at an optimum, and is never negative.
    extra = own_damping + np.hstack([np.zeros_like(by_noise), np.abs(by_noise)])
    own_gradient = np.hstack([gradient.offset[cells] * present, gradient.excess[cells] * present])
    shared_gradient = gradient.loadings[group.slots].ravel()

    whiten = np.linalg.inv(np.linalg.cholesky(own + extra[..., None] * np.eye(extra.shape[1])))
    coupling, pull = (whiten @ cross).reshape(-1, len(shared)), (whiten @ own_gradient[..., None]).ravel()
    reduced = shared - coupling.T @ coupling  # with each domain's own parameters eliminated
    reduced.flat[:: len(reduced) + 1] += shared_damping
    root, failed = dpotrf(reduced.T, lower=1, overwrite_a=1, clean=0)
    if failed:
        raise np.linalg.LinAlgError
    shared_step = dpotrs(root, shared_gradient - pull @ coupling, lower=1)[0]
    own_step = ((pull - coupling @ shared_step).reshape(len(own), 1, -1) @ whiten)[:, 0]

    step.loadings[group.slots] = shared_step.reshape(-1, latent_dim)
    for target, part in zip(step[1:], np.hsplit(own_step, 2), strict=True):
        target[cells[present]] = part[present]
    gain = shared_step @ (shared_gradient + shared_damping * shared_step)
    return float(gain + np.vdot(own_step, own_gradient + own_damping * own_step)) / 2


def _is_factor_analysis(objective: Objective) -> bool:
    """Whether ℓ is the columns' likelihood alone, with a noise for each and every informed parameter free."""
    factors = objective.factors
    plain = factors.noise.by_column and factors.prior.spherical and objective.transform_l1 == 0
    if not plain or objective.absent.any():
        return False
    loadings, offset, excess, *others = objective.unflatten(objective.free)
    return not others and bool((loadings[factors.slots, 0] & offset & excess)[objective.seen > 0].all())


class Hessian:
    """Newton's steps for all groups. Every rank gets the same ones."""

    def __init__(
        self, objective: Objective, groups: Sequence[Group], patterns: list[Patterns] | None
    ) -> None:
        self._objective, self._groups, self._patterns = objective, groups, patterns
        self.exact = patterns is not None

    @classmethod
    def of(cls, objective: Objective) -> "Hessian | None":
        """The exact one if it is cheap, or else that of pooled patterns, or else None."""
        if not _is_factor_analysis(objective):
            return None
        layout, latent_dim = objective.factors.layout, objective.factors.prior.latent_dim
        members = objective.factors.groups()
        if sum(_cost(len(own), len(layout.slots_of(own)), 1, latent_dim) for own in members) > _MOST_COST:
            return None
        groups = [Group(layout, own) for own in members]
        found = rows_by_pattern(objective.blocks)
        counts = [_MOST_COST if found is None else len(found[domain]) for domain in range(len(layout.names))]
        counts = objective.collective.sum(objective.theta.new_tensor(counts)).tolist()
        most = [max(counts[domain] for domain in own) for own in members]
        cost = sum(
            _cost(len(g.domains), len(g.slots), n, latent_dim) for g, n in zip(groups, most, strict=True)
        )
        if found is None or cost > _MOST_COST:
            return cls(objective, groups, None)
        return cls(objective, groups, [Patterns(group, found) for group in groups])

    def _values(self, flat: Tensor) -> Values:
        loadings, cells = self._objective.factors.loadings, self._objective.factors.layout.n_cells
        array = flat.cpu().numpy()
        return Values(array[: -2 * cells].reshape(loadings.shape), array[-2 * cells : -cells], array[-cells:])

    def information(self) -> list[Information]:
        """Each group's information at the present parameters, over all ranks."""
        objective, at = self._objective, self._values(self._objective.theta)
        if self._patterns is None:
            sums = pooled_sums(objective, self._groups)
        else:
            noise = objective.factors.noise(objective.factors.offset).cpu().numpy()
            sums = [patterns.sums(at.loadings, at.offset, noise) for patterns in self._patterns]
        parts = [_information(group, own, at) for group, own in zip(self._groups, sums, strict=True)]
        if objective.collective.ranks > 1:
            for array in (array for part in parts for array in part):
                total = objective.collective.sum(objective.theta.new_tensor(array.ravel()))
                array[...] = total.cpu().numpy().reshape(array.shape)
        return parts

    def step(
        self, parts: Sequence[Information], gradient: Tensor, damping: float
    ) -> tuple[Tensor, float] | None:
        """The step and its expected gain, or None if it needs more damping."""
        step = torch.zeros_like(gradient, device="cpu")
        given, taken = self._values(gradient), self._values(step)
        try:
            gains = [
                _solve(g, part, given, damping, taken) for g, part in zip(self._groups, parts, strict=True)
            ]
        except np.linalg.LinAlgError:
            return None
        return step.to(gradient.device), sum(gains)
