"""One domain as the head's fit sees it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpm_torch.data._words import FEW_CATEGORIES
from lpm_torch.nn._factors import FactorModel
from lpm_torch.nn.heads.kinds._curves import GRID
from lpm_torch.nn.outcomes._base import Labels

_MOST_NATURAL = 5.0  # standard deviations
_UNIT_FREE, _WIDE = (
    40,
    100,
)  # columns: their relative scales count not at all up to the first, fully from the second


class Units(NamedTuple):
    """Each column's raw level and scale, within its natural range so that no wild cell counts."""

    rows: Tensor  # (D,) how many values were seen
    mean: Tensor
    deviation: Tensor
    flag: Tensor  # 1 if it has at most two values
    low: Tensor  # these two are the ends of a short scale of whole numbers, and otherwise NaN
    high: Tensor


class Traits(NamedTuple):
    """What the hyperprior is told of each column's values, ``(D,)``."""

    skew: Tensor
    kurtosis: Tensor
    flag: Tensor
    ties: Tensor  # the share of neighbours in sorted order that are equal
    gaps: Tensor
    categories: Tensor  # the log of the number of indicators of its input column
    scale: Tensor  # the log of its standard deviation over the typical column's


class Table:
    """A sample of a domain's rows and all its labelled ones, standardised and with their gaps filled."""

    def __init__(
        self, factors: FactorModel, domain: int, sample: np.ndarray, labelled: np.ndarray, labels: Labels
    ) -> None:
        self.factors, self.domain, self.labels, self.count = factors, domain, labels, len(sample)
        raw, self.used = factors.matrix(np.concatenate([sample, labelled]), domain), factors.used(domain)
        self.rows, self.gaps = factors.standardize(raw, domain), raw.isnan()
        self.centre, deviation = _moments(self.rows[: self.count])
        self.units, self.traits = self._describe(raw[: self.count])
        # A tied column that is constant here has the units of another table's, and counts once it varies.
        cells, slots = factors.layout.cells[domain], factors.slots
        borrowed = self.used & (slots.bincount()[slots[cells]] > 1) & factors.columns.standardize
        varies = (self.units.deviation > 0) & (deviation > 0)  # rounding error alone is no variation
        self.gain = torch.where(varies, 1 / deviation, borrowed)
        lent = factors.columns.scale[cells] * borrowed
        self._unit = torch.where(varies, self.units.deviation, lent)
        self.flag_reach = self.units.flag * ((self.rows - self.centre) * self.gain).nan_to_num().abs().amax(0)
        incomplete = self.gaps.any(1)
        if incomplete.any():
            self.rows[incomplete] = factors.map_rows(lambda belief: belief.completed, raw[incomplete], domain)

    def _describe(self, raw: Tensor) -> tuple[Units, Traits]:
        gaps, ordered = raw.isnan(), raw.new_tensor(np.sort(raw.numpy(force=True), 0))
        seen, steps = (~gaps).sum(0).to(raw.dtype), (ordered.diff(dim=0) > 0).sum(0)
        flag = steps < 2
        natural = torch.where(flag, raw, self.factors.columns.inverse(self.rows[: self.count], self.domain))
        mean, deviation = _moments(natural)
        low, high = ordered[0], ordered.nan_to_num(-torch.inf).amax(0)
        short = (high - low < FEW_CATEGORIES) & ~raw.nan_to_num().frac().any(0)
        ends = (end.masked_fill(~short, torch.nan) for end in (low, high))
        units = Units(seen, mean, deviation * (steps > 0), flag.to(raw.dtype), *ends)

        natural, varies = _standardised(natural, mean, units.deviation), units.deviation > 0
        scale = units.deviation.masked_fill(~varies, torch.nan).log()
        scale = (scale - scale.nanquantile(0.5)).nan_to_num().clamp(-4, 4)
        widths = self.factors.input_widths(self.domain)
        return units, Traits(
            natural.pow(3).nanmean(0).nan_to_num().tanh(),
            natural.pow(4).nanmean(0).nan_to_num().clamp(min=1).log(),
            units.flag,
            1 - steps / (seen - 1).clamp(min=1),
            1 - seen / len(raw),
            raw.new_tensor(np.repeat(widths, widths)).log(),
            scale * np.clip((len(seen) - _UNIT_FREE) / (_WIDE - _UNIT_FREE), 0, 1),
        )

    def natural(self, level: Tensor, slope: Tensor) -> Tensor:
        """``(D, NODES)``: the standardised raw values at the nodes, with both on the scale ``level + slope · u``."""
        scores = (GRID.to(level).unsqueeze(1) - level) / slope.masked_fill(slope == 0, 1.0)
        rows = self.centre + scores / self.gain.masked_fill(self.gain == 0, 1.0)
        values = _standardised(self.factors.columns.inverse(rows, self.domain), self.units.mean, self._unit)
        return (level + slope * values).mT


def _moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    mean = rows.nanmean(0).nan_to_num()
    return mean, (rows - mean).square().nanmean(0).nan_to_num().sqrt()


def _standardised(raw: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    return ((raw - mean) * torch.where(deviation > 0, 1 / deviation, 0.0)).clamp(
        -_MOST_NATURAL, _MOST_NATURAL
    )
