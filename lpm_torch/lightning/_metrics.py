"""The outcome's measures for each domain, over all batches and ranks."""

from collections import defaultdict

import numpy as np

from lpm_torch.nn.outcomes._base import Outcome
from lpm_torch.solvers._collective import Collective


class DomainMetrics:
    """Collects the outcome's evidence of the labelled rows. A rank may see none of a domain."""

    def __init__(self) -> None:
        self._rows: dict[str, list[np.ndarray]] = defaultdict(list)

    def update(self, domain: str, evidence: np.ndarray) -> None:
        self._rows[domain].append(evidence)

    def compute(self, outcome: Outcome, classes: int, collective: Collective) -> dict[str, float]:
        """``<measure>/<domain>`` for the measures that each domain's labels allow, and their means."""
        results: dict[str, dict[str, float]] = defaultdict(dict)
        no_rows = np.empty((0, outcome.evidence_width(classes)))
        for domain in outcome.domains:
            rows = collective.concatenate(np.concatenate([no_rows, *self._rows[domain]]))
            for name, value in outcome.measures(rows).items() if len(rows) else ():
                results[name][domain] = value
        metrics = {
            f"{name}/{domain}": value for name, values in results.items() for domain, value in values.items()
        }
        return metrics | {name: float(np.mean(list(values.values()))) for name, values in results.items()}
