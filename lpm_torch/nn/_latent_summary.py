"""Where each class's training rows lie in the latent space, for pictures drawn from a checkpoint alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from lpm_torch.nn._model import LatentProbitModel
from lpm_torch.nn._parts import Parts
from lpm_torch.nn._training import TrainingRows

SMALLEST_GROUP = 5
_GROUP_ROWS = 250


def spread(positions: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` of the ``positions``, evenly spaced."""
    if len(positions) <= count:
        return positions
    return positions[np.linspace(0, len(positions) - 1, count).astype(int)]


def record_latent_summary(model: LatentProbitModel, training_sets: Mapping[int, TrainingRows]) -> None:
    """Keep the summary of each of these domains that has a schema in the model's metadata."""
    for index, training in training_sets.items():
        domain = model.domains[index]
        if domain in Parts(model).schemas:
            unlabelled = training.sample[training.sample_targets < 0]
            rows = np.concatenate([training.labelled, unlabelled])
            codes = np.concatenate(
                [model.head.outcome.classes_of(training.targets), np.full(len(unlabelled), np.nan)]
            )
            saved = model.metadata.setdefault("classifier", {}).setdefault("latent", {})
            saved[domain] = _summarise(model, domain, rows, codes)


def _summarise(
    model: LatentProbitModel, domain: str, rows: np.ndarray, codes: np.ndarray
) -> list[dict[str, Any]]:
    """Count, mean and covariance of the latent means by class, as plain data that gives no row away."""
    unlabelled = np.isnan(codes)
    members: dict[int | None, np.ndarray] = {
        int(code): codes == code for code in np.unique(codes[~unlabelled])
    }
    members[None] = unlabelled
    groups = {code: spread(np.flatnonzero(inside), _GROUP_ROWS) for code, inside in members.items()}
    chosen = np.sort(np.concatenate(list(groups.values())))
    with torch.inference_mode():
        latent = model.encode(rows[chosen], domain).cpu().double().numpy()
    means = {code: latent[np.searchsorted(chosen, positions)] for code, positions in groups.items()}
    kept = {code: group for code, group in means.items() if _is_crowd(group)}
    # The mean over all rows is known, so one row left out could be had by subtraction. Leave out more.
    if kept and sum(map(len, kept.values())) < len(chosen):
        largest = max(kept, key=lambda code: len(kept[code]))
        kept[largest] = kept[largest][SMALLEST_GROUP:]
    return [
        {
            "class": code,
            "count": len(group),
            "mean": group.mean(axis=0).tolist(),
            "covariance": np.atleast_2d(np.cov(group, rowvar=False)).tolist(),
        }
        for code, group in kept.items()
        if _is_crowd(group)
    ]


def _is_crowd(latent: np.ndarray) -> bool:
    return len(np.unique(latent.sum(axis=1).round(9))) >= SMALLEST_GROUP


def read_summary(groups: list[Mapping[str, Any]], classes: list[Any]) -> dict[Any, dict[str, Any]]:
    return {
        None if group["class"] is None else classes[group["class"]]: {
            "count": group["count"],
            "mean": np.array(group["mean"]),
            "covariance": np.array(group["covariance"]),
        }
        for group in groups
    }
