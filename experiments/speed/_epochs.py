"""An epoch of gradient mode, against that of a plain network under the same Trainer."""

import time
from collections.abc import Iterator
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn

from experiments.runner import Row
from experiments.speed._data import factor_table
from experiments.speed._measure import ratio
from lpm_torch import LitLPM, MultiDomainDataModule

_WIDTH, _BATCH, _EPOCHS = 30, 256, 3


class _Network(L.LightningModule):
    """Two hidden layers of 64, trained by Adam on the labelled rows of each batch."""

    def __init__(self) -> None:
        super().__init__()
        hidden = nn.Linear(_WIDTH, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
        self.layers = nn.Sequential(*hidden, nn.Linear(64, 1))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        x, y = (torch.as_tensor(part).float() for part in batch["table"])
        losses = nn.functional.binary_cross_entropy_with_logits(
            self.layers(x)[:, 0], y.nan_to_num(), reduction="none"
        )
        return (losses * y.isfinite()).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())


class _Clock(L.Callback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_epoch_end(self, trainer: L.Trainer, task: L.LightningModule) -> None:
        self.ends.append(time.perf_counter())


def _epoch_seconds(task: L.LightningModule, data: MultiDomainDataModule) -> float:
    """The shortest epoch after the first, which includes the start."""
    clock, quiet = _Clock(), ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options: dict[str, Any] = dict.fromkeys(quiet, False)
    L.Trainer(accelerator="cpu", max_epochs=_EPOCHS, callbacks=[clock], **options).fit(task, data)
    return float(np.diff(clock.ends).min())


def epochs(rng: np.random.Generator, quick: bool) -> Iterator[Row]:
    sizes, ours = (300, 3_000) if quick else (5_000, 50_000), []
    for rows in sizes:
        x, y = factor_table(rows, _WIDTH, rows // 5)
        data = MultiDomainDataModule({"table": x}, {"table": y}, _BATCH)
        ours.append(_epoch_seconds(LitLPM.from_data(data, mode="gradient", tol=0.0), data))
    name = f"an epoch of the default / a small network's, {rows:,} x {_WIDTH}, a fifth labelled"
    yield ratio(name, ours[-1], _epoch_seconds(_Network(), data))
    yield ratio(f"an epoch of the default, {sizes[1]:,} / {sizes[0]:,} rows", ours[1], ours[0])
