"""What a model says of each row, as the columns that ``lpm predict`` writes."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lpm_torch.cli._matching import FittedTable
from lpm_torch.cli._new_rows import Part
from lpm_torch.cli._output import inert

if TYPE_CHECKING:
    from lpm_torch.classifier._fitted import Fitted


class Results:
    """The class and the probabilities, and if asked for, intervals at a ``level`` and contributions.

    Attributes
    ----------
    names : list of str
        The header. It has the contributions of the columns of all ``tables``; a row has 0 for other tables'.
    """

    def __init__(
        self, model: "Fitted", tables: Sequence[FittedTable], level: float | None, explain: bool
    ) -> None:
        self._model, self._classes, self._level = model, model.model.classes, level
        self._terms: list[object] = []
        self.names = ["prediction", *(f"probability_{value}" for value in self._classes)]
        if level is not None:
            self.names += [f"{end}_{value}" for value in self._classes for end in ("low", "high")]
        if explain:
            self._terms = [*dict.fromkeys(column for table in tables for column in table.used), "(baseline)"]
            scores = [""] if len(self._classes) == 2 else [f"_{value}" for value in self._classes]
            self.names += [f"score{score}" for score in scores]
            self.names += [f"contribution{score}_{term}" for score, term in product(scores, self._terms)]

    def columns(self, parts: Sequence[Part], size: int) -> Iterator[list[str]]:
        """A column for each name, over a block of ``size`` rows. A row that is in no part has empty cells."""
        best, figures = np.full(size, -1), np.full((size, len(self.names) - 1), np.nan)
        for domain, positions, features in parts:
            best[positions], figures[positions] = self._predict(domain, features)
        yield np.array([*map(inert, self._classes), ""], dtype=object)[best].tolist()
        for column in figures.T:
            yield ["" if figure != figure else f"{figure:.8g}" for figure in column.tolist()]

    def _predict(self, domain: str, features: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        from lpm_torch.classifier import _explain, _predict

        model, rows, binary = self._model, (features, domain, True), len(self._classes) == 2
        figures = [_predict.apply(model, model.model.predict_proba, *rows)]
        best = figures[0].argmax(axis=1) if binary else _predict.best_codes(model, *rows)
        if self._level is not None:
            try:
                ends = _explain.intervals(model, *rows, self._level)
            except ValueError as error:  # the rows were taken above, so it is the head that has none
                reason = str(error).partition(". ")[0]
                raise ValueError(f"{reason}. Leave out --interval, or fit again with `lpm fit`.") from None
            figures.append(ends.reshape(len(features), -1))
        if self._terms:
            wanted = self._terms if binary else list(product(self._classes, self._terms))
            shares = _explain.contributions(model, *rows).reindex(columns=wanted, fill_value=0.0).to_numpy()
            figures += [shares.reshape(len(features), -1, len(self._terms)).sum(axis=2), shares]
        return best, np.hstack(figures)
