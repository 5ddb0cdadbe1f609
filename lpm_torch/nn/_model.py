"""The latent probit model as users call it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, overload

import numpy as np
import torch
from torch import Tensor, nn

from lpm_torch import _checkpoint, _checks
from lpm_torch.data._arrays import is_frame
from lpm_torch.data._labels import Label, encode_labels
from lpm_torch.functional._probit import class_log_probabilities, class_probabilities
from lpm_torch.nn._base import ModelBase
from lpm_torch.nn._encoder import Encoder
from lpm_torch.nn._factors import Belief
from lpm_torch.nn._layout import Columns, Layout, Tie
from lpm_torch.nn._options import Options
from lpm_torch.nn._parts import mark_stacked
from lpm_torch.nn._precision import warn_of_rounding
from lpm_torch.nn._scoring import score_rows
from lpm_torch.nn._set_parameters import set_known_parameters


class LatentProbitModel(ModelBase):
    """Several tables as linear images of one latent space, with a probit classifier there.

    ``s ~ N(μ, Σ)``, ``x = F_m s + d_m + noise``, ``z = wᵀs + b + N(0, 1)`` and ``y = sign z``. Methods take
    raw rows ``(n, D)`` as a tensor, an array or a numeric frame, with NaN in missing cells. A model that was built
    from frames takes those too, with their text and dates. Methods compute in float64,
    return the module's dtype on its device, and are differentiable in parameters and rows.

    Parameters
    ----------
    domains
        Each domain's width, or its column names.
    latent_dim
        F₀, or ``"auto"`` to choose it from the data when the first fit starts.
    noise
        The paper's fixed variance η, or ``"domain"`` or ``"column"`` to learn one for each.
    standardize
        Whether the first fit centres and scales each column. The model keeps the constants.
    noise_floor
        The least learned noise variance, as a share of the column's variance.
    prior
        ``"standard"`` is N(0, I), ``"learned"`` fits μ and Σ, and ``"mixture"`` fits ``n_components`` normals.
    n_components
        The size of the mixture; by default the number of classes.
    head
        ``"probit"`` is the paper's point estimate, fitted jointly with the transforms. ``"bayesian"`` is a
        hierarchical posterior, linear in the columns and fitted to the labels after the transforms.
        ``"curved"`` is such a posterior over a curve for each column; its scores are the first latent coordinates.
    tie
        Whether columns of the same name share their loadings. ``{domain: {column: shared name}}`` renames
        columns for this purpose, and a shared name of None unties one.
    classes
        The labels, if they should not be taken from the first fit. Before that fit they are 0 and 1.
    seed
        Seeds the starting values.
    class_weight
        What each class's labels count for in a fit: ``{class: weight}``, or ``"balanced"`` for equal totals.
    warp
        Whether each column goes through a monotone map to normal scores. By default only for the curved head.
    match
        Whether the curved head looks for corresponding columns beyond those that ``tie`` gives, may overrule
        equal names, and shares directions that need no names.

    Attributes
    ----------
    head : torch.nn.Module
        Holds ``weight`` (w) and ``bias`` (b).
    history : list of dict
        The objective, optimality residual and sparsity after each iteration of the last fit.
    converged : bool
        Whether the last fit met its tolerance.
    metadata : dict
        JSON values of your own, kept in every checkpoint.
    """

    def __init__(
        self,
        domains: Mapping[str, Columns],
        latent_dim: int | str = "auto",
        noise: float | str = "column",
        standardize: bool = True,
        *,
        noise_floor: float = 0.005,
        prior: str = "standard",
        n_components: int | None = None,
        head: str = "probit",
        tie: Tie = True,
        classes: Sequence[Label] | None = None,
        seed: int = 0,
        class_weight: str | Mapping[Label, float] | None = None,
        warp: bool | None = None,
        match: bool = False,
    ) -> None:
        options = Options(
            latent_dim,
            noise,
            standardize,
            noise_floor,
            prior,
            n_components,
            head,
            classes,
            seed,
            class_weight,
            warp,
        )
        super().__init__(Layout(domains, tie, match), options)

    def _rows(self, x: Any, domain: str) -> tuple[Tensor, int]:
        index = self._layout.index(domain)
        return self._factors.matrix(x, index), index

    def _cast(self, result: Tensor) -> Tensor:
        return result.to(self._factors.offset.dtype)

    def _scores(self, x: Any, domain: str) -> Tensor:
        return score_rows(self._factors, self.head, *self._rows(x, domain))

    def to_tensor(self, frame: Any, domain: str) -> Tensor:
        """Encode raw rows as the numbers that a DataLoader, :meth:`encoder` or an exported graph takes.

        The model gives the same results for these as for ``frame``, up to their rounding. If that moves a cell
        by over a thousandth of its column's standard deviation, as float32 does to times that are minutes
        apart, a warning names the column.

        Parameters
        ----------
        frame : frame, array or tensor
            n raw rows. Text and dates need a model that was built from frames.
        domain : str
            The domain of the rows.

        Returns
        -------
        Tensor of shape (n, D)
            A copy on the model's device, in the order of :meth:`columns` and not standardised. Categories are
            indicators, dates are days since 1970, and gaps and unseen categories are NaN. It has the model's
            dtype, or float32 for a model in half precision, which could not tell 2021 from 2024.
        """
        rows, index = self._rows(frame, domain)
        self._factors.has_gaps(rows, index)  # refuses an infinite cell, which an exported graph cannot do
        dtype = torch.promote_types(self._factors.offset.dtype, torch.float32)
        if dtype not in (rows.dtype, torch.float64):
            known = domain in self._started and self._options.standardize
            spread = self.standardization(domain)[1] if known else None
            warn_of_rounding(rows, dtype, spread, domain, self._layout.headers(index))
        return rows.to(dtype, copy=True, memory_format=torch.contiguous_format)

    def forward(self, x: Any, domain: str) -> Tensor:
        """The probit score ζ/√ρ: ``(n,)`` for two classes, else ``(n, classes)``, each against the rest."""
        scores = self._scores(x, domain)
        return self._cast(scores[:, 0] if self.head.outputs == 1 else scores)

    def predict_proba(self, x: Any, domain: str) -> Tensor:
        """The probability of each class, ``(n, classes)``, in the order of ``classes``."""
        return self._cast(class_probabilities(self._scores(x, domain)))

    @overload
    def encode(self, x: Any, domain: str, return_covariance: Literal[False] = False) -> Tensor: ...
    @overload
    def encode(self, x: Any, domain: str, return_covariance: Literal[True]) -> tuple[Tensor, Tensor]: ...
    def encode(self, x: Any, domain: str, return_covariance: bool = False) -> Tensor | tuple[Tensor, Tensor]:
        """The latent coordinates, ``(n, latent_dim)``, and on request its covariance for each row."""

        def moments(belief: Belief) -> Tensor:
            mean = self.head.coordinates(belief)
            if not return_covariance:
                return mean
            return torch.cat(
                [mean.unsqueeze(1), self.head.coordinate_covariance(belief).expand(len(mean), -1, -1)], 1
            )

        rows, index = self._rows(x, domain)
        result = self._cast(self._factors.map_rows(moments, rows, index, self.head.row_cost(rows.shape[1])))
        return (result[:, 0], result[:, 1:]) if return_covariance else result

    def encoder(self, domain: str) -> nn.Module:
        """:meth:`encode` for one domain, as a module that shares this model's parameters."""
        mark_stacked(self._factors, self.head)
        return Encoder(self._factors, self.head, self._layout.index(domain))

    def _log_likelihood(self, x: Any, domain: str, y: Any, density_weight: float) -> Tensor:
        rows, index = self._rows(x, domain)

        def terms(belief: Belief) -> Tensor:
            slopes = self._factors.columns.log_slope(belief.raw.to(belief.rows.dtype), index)
            density = belief.posterior.log_density.flatten() + slopes.sum(1)
            density = density_weight * density.unsqueeze(1)
            if y is None:
                return density
            return torch.cat([density, density + class_log_probabilities(self.head(belief))], 1)

        targets = torch.from_numpy(encode_labels(y, self._classes, domain, len(rows))).to(rows.device)
        return self._cast(self._factors.map_rows(terms, rows, index).gather(1, 1 + targets[:, None])[:, 0])

    def log_likelihood(self, x: Any, domain: str, y: Any = None) -> Tensor:
        """log p(x) of each raw row's observed cells, plus log P(y | x) where it has a label; ``(n,)``."""
        return self._log_likelihood(x, domain, y, 1.0)

    def loss(self, x: Any, domain: str, y: Any = None, *, density_weight: float = 1.0) -> Tensor:
        """The mean negative :meth:`log_likelihood`, to add to a larger model's loss.

        ``density_weight`` multiplies log p(x). A trained backbone can raise that term by making its output
        constant, so after one use a weight near 0, or normalise the output.
        """
        return -self._log_likelihood(x, domain, y, _checks.number("density_weight", density_weight)).mean()

    def parameter_groups(self, transform_l1: float = 0.0, head_l1: float = 0.0) -> list[dict[str, Any]]:
        """The parameters with their ℓ1 penalties, for the optimisers of :mod:`lpm_torch.optim`."""
        mark_stacked(self._factors, self.head)
        loadings, weights = [self._factors.loadings], self.head.penalised_parameters()
        others = [p for p in self.parameters() if all(p is not penalised for penalised in loadings + weights)]
        return [
            {"params": loadings, "l1": _checks.number("transform_l1", transform_l1)},
            {"params": weights, "l1": _checks.number("head_l1", head_l1)},
            {"params": others, "l1": 0.0},
        ]

    def impute(self, x: Any, domain: str) -> tuple[Tensor, Tensor]:
        """The rows with each gap at its expectation, and each cell's standard deviation.

        That is 0 for an observed cell, and infinite for a column of which the fit never saw a value.
        """
        rows, index = self._rows(x, domain)

        def moments(belief: Belief) -> Tensor:
            loadings, _, noise = belief.transform
            variance = ((loadings @ belief.covariance) * loadings).sum(-1) + noise
            deviation = variance.sqrt().expand_as(belief.rows)
            return torch.stack(self._factors.columns.raw_moments(belief.completed, deviation, index), 1)

        result = self._factors.map_rows(moments, rows, index, extra=rows.shape[1] * max(self.latent_dim, 16))
        factors, cells, gaps = self._factors, self._layout.cells[index], rows.isnan()
        gain, scale = factors.columns.gain, factors.columns.scale[cells]
        informed = gain.new_zeros(self._layout.n_slots).index_add_(0, factors.slots, gain)
        unknown = (informed[factors.slots[cells]] == 0) & (scale != 0)
        spread = result[:, 1].masked_fill(unknown, torch.inf).masked_fill(~gaps, 0.0)
        return self._cast(torch.where(gaps, result[:, 0], rows)), self._cast(spread)

    def translate(self, x: Any, source: str, target: str) -> Tensor:
        """The expected raw row in domain ``target`` for the latent vector behind each row of ``source``."""
        factors, index = self._factors, self._layout.index(target)
        cost = self.head.row_cost(self.width(source) + self.width(target))
        expected = factors.map_rows(
            lambda belief: self.head.translate(belief, factors, index), *self._rows(x, source), cost
        )
        return self._cast(factors.columns.inverse(expected, index))

    def sample(
        self, n: int, domain: str, generator: torch.Generator | None = None
    ) -> tuple[Tensor, np.ndarray]:
        """New raw rows ``(n, D)``, and their labels as an array of values from ``classes``."""
        n, index, factors = _checks.integer("n", n), self._layout.index(domain), self._factors
        loadings, offset, noise = factors.transform(index)
        latent = factors.prior.sample(n, offset, generator)
        draws = torch.randn(n, len(offset), dtype=offset.dtype, device=offset.device, generator=generator)
        rows = factors.columns.inverse(latent @ loadings.mT + offset + draws * noise.sqrt(), index)
        # Given x, the label does not depend on which s made it.
        probabilities = self.predict_proba(rows.detach(), domain).detach()
        targets = torch.multinomial(probabilities, 1, generator=generator)[:, 0]
        return self._cast(rows), np.array(self._classes)[targets.cpu().numpy()]

    def loadings(self, domain: str) -> Tensor:
        """F_m, ``(D, latent_dim)``, for standardised columns."""
        return self.head.loadings(self._factors, self._layout.index(domain))

    def offset(self, domain: str) -> Tensor:
        """d_m, ``(D,)``, for standardised columns."""
        return self.head.offset(self._factors, self._layout.index(domain))

    def noise_variance(self, domain: str) -> Tensor:
        """The noise variance of each standardised column, ``(D,)``."""
        return self._cast(self._factors.transform(self._layout.index(domain)).noise)

    def standardization(self, domain: str) -> tuple[Tensor, Tensor]:
        """``(center, scale)`` with raw = center + scale · standardised. An ignored constant column has scale 0.

        Under a warp these are still the mean and standard deviation, but the way back is not linear.
        """
        cells = self._layout.cells[self._layout.index(domain)]
        return self._factors.columns.center[cells], self._factors.columns.scale[cells]

    def latent_prior(self) -> tuple[Tensor, Tensor, Tensor]:
        """The prior's weights ``(C,)``, means μ ``(C, latent_dim)`` and covariance Σ; C is 1 but for a mixture."""
        like = self._factors.offset.to(self._factors.working_dtype)
        weights, means, covariance = map(self._cast, self._factors.prior.moments(like))
        return weights, means, covariance

    def set_parameters(
        self,
        *,
        loadings: Mapping[str, Any] | None = None,
        offsets: Mapping[str, Any] | None = None,
        weight: Any = None,
        bias: Any = None,
        mean: Any = None,
        covariance: Any = None,
    ) -> Self:
        """Set F_m, d_m, w, b, μ (a row for each component) or Σ, for a known model or a chosen start.

        The model then counts as fitted, so a fit carries on from these values and keeps the standardisation.
        """
        set_known_parameters(self, loadings or {}, offsets or {}, weight, bias, mean, covariance)
        return self

    def add_domain(
        self,
        name: str,
        columns: Any,
        tie: bool | Mapping[Any, str | None] | None = None,
        freeze: bool = True,
    ) -> Self:
        """Add a table to the model; the next fit sets its parameters.

        With ``freeze``, that fit needs the new table alone, and the fitted domains' predictions stay bit for
        bit the same. ``tie`` is False or ``{column: shared name}`` to depart from tying by name. ``columns`` is
        the width, the names, or a raw frame, whose text and dates the model then encodes.
        """
        freeze = _checks.flag("freeze", freeze)
        if is_frame(columns):
            self._add_table(name, columns, tie, freeze)
        else:
            self._add_columns(name, columns, tie, freeze)
        return self

    def unfreeze(self) -> Self:
        """Let the next fit move the domains that :meth:`add_domain` froze. It then needs all tables."""
        self._frozen = []
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, atomically. ``LitLPM.load_from_checkpoint`` reads it too."""
        _checkpoint.write(path, self._options.arguments(self._layout), self.state_dict())

    @classmethod
    def load(cls, path: _checkpoint.Source) -> Self:
        """Read a checkpoint of the model, of ``LitLPM`` or of ``LPMClassifier`` onto the CPU, without Lightning."""
        return _checkpoint.build(cls, _checkpoint.read(path))
