"""Bringing a ``state_dict`` of an earlier checkpoint format up to date, as it is loaded.

These are hooks of ``load_state_dict``, so they also serve a host network's own file, which has no format number.
"""

from collections.abc import Mapping
from typing import Any

from torch import nn

from lpm_torch.nn._extra_state import pack_json, unpack_json


def migrate_factors(factors: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Format 1 kept the standardisation beside the loadings, and no record of the columns."""
    if f"{prefix}center" not in state:
        return
    for name in ("center", "gain", "scale"):
        if prefix + name in state:
            state[f"{prefix}columns.{name}"] = state.pop(prefix + name)
    state[f"{prefix}_extra_state"] = pack_json(unpack_json(factors.get_extra_state()) | {"cohorts": []})


def migrate_encoder(encoder: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Format 1 did not say which domain an encoder was for."""
    if f"{prefix}factors.center" in state:
        state[f"{prefix}_extra_state"] = encoder.get_extra_state()


def has_old_head(state: Mapping[str, Any], prefix: str = "model.") -> bool:
    """Whether a model's entries hold the curved or the linear head of format 1 or 2."""
    return f"{prefix}head.gate_bias" in state


def migrate_model(model: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Format 1 kept the schemas in ``metadata``. Before format 3, ``head_l1`` was 1 also where it did nothing."""
    key = f"{prefix}_extra_state"
    if key not in state:
        return
    saved = unpack_json(state[key])
    classifier = saved["metadata"].get("classifier")
    classifier = classifier if isinstance(classifier, dict) else {}
    if "schemas" not in saved:
        saved["schemas"] = classifier.pop("schemas", {})
    for pair in classifier.get("params", {}).get("pairs", []) if has_old_head(state, prefix) else []:
        pair[1] = None if pair == ["head_l1", 1] else pair[1]
    state[key] = pack_json(saved)
