"""Some rows of a domain with their labels, and the forms in which loaders yield them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lpm_torch._checks import RowError, listing
from lpm_torch.data._labels import as_vector, check_lengths


class Chunk(NamedTuple):
    """Some rows of one domain as the user gave them, and their labels."""

    x: Any
    y: np.ndarray | None
    start: int = 0  # the position of the first row in its table
    weights: np.ndarray | None = None  # of each row's label


def unpack(item: Any, domain: str) -> Chunk:
    """A loader's item: ``x``, ``(x,)``, ``(x, y)``, or ``(x, y, weights)`` with real weights for the labels."""
    if isinstance(item, Mapping):
        raise ValueError(
            f"A batch of domain {domain!r} is a dict of {listing(item)}. Yield x or (x, y), or make it so in "
            "on_before_batch_transfer."
        )
    if not isinstance(item, tuple | list):
        return Chunk(item, None)
    weights = as_vector(item[2], domain) if len(item) == 3 and np.ndim(item[2]) == 1 else None
    if len(item) not in (1, 2) and (weights is None or weights.dtype.kind != "f"):  # integers would be ids
        raise ValueError(f"A batch of domain {domain!r} has {len(item)} parts. Yield x or (x, y).")
    y = None if len(item) == 1 or item[1] is None else as_vector(item[1], domain)
    if y is not None:
        check_lengths(domain, count_rows(item[0]), len(y))
    if weights is not None:
        weights = as_weights(weights, count_rows(item[0]), domain)
    return Chunk(item[0], y, 0, weights)


def as_weights(values: Any, rows: int | None, domain: str) -> np.ndarray:
    """One checked weight a row. NaN is left for the reader, since an unlabelled row may have it."""
    weights = np.asarray(values, dtype=np.float64)
    if weights.ndim != 1 or rows not in (None, len(weights)):
        raise ValueError(
            f"sample_weight of domain {domain!r} has shape {weights.shape}. Give one weight a row."
        )
    bad = np.flatnonzero((weights < 0) | np.isinf(weights))
    if len(bad):
        raise RowError(
            f"sample_weight of domain {domain!r} is {weights[bad[0]]} in row {bad[0]}. Give finite numbers of "
            "at least 0.",
            domain,
            bad[0],
        )
    return weights


def count_rows(x: Any) -> int:
    """The length of a table, or of the tensors in a dict, which a backbone may take."""
    return len(next(iter(x.values())) if isinstance(x, Mapping) else x)


def take_rows(x: Any, index: slice | np.ndarray) -> Any:
    """Some rows of an array, a frame, a list or a dict of tensors."""
    if isinstance(x, Mapping):
        return {name: take_rows(part, index) for name, part in x.items()}
    if isinstance(x, list | tuple) and not isinstance(index, slice):
        return [x[row] for row in index]
    if hasattr(x, "column_names") and not isinstance(index, slice):  # Arrow
        return x.take(index)
    return getattr(x, "iloc", x)[index]


def unpack_domains(batch: Any, domains: tuple[str, ...]) -> dict[str, Chunk]:
    """A batch over domains, ``{domain: (x, y)}``. A model of one domain also takes a bare ``(x, y)``."""
    if not isinstance(batch, Mapping):
        if len(domains) > 1:
            raise ValueError(
                f"A batch must say which of the domains {listing(domains)} it is from. Pass "
                "{domain: DataLoader}, or one loader that yields {domain: (x, y)}."
            )
        batch = {domains[0]: batch}
    if batch and not any(name in domains for name in batch):
        raise ValueError(
            f"A batch names the unknown domains {listing(batch)}. Yield {{domain: (x, y)}} for any of "
            f"{listing(domains)}."
        )
    return {domain: unpack(item, domain) for domain, item in batch.items() if item is not None}
