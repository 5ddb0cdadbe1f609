"""The paper's Figure 3: land-mine tasks paired with underwater-mine tasks.

The paper's underwater data could not be found. Without ``--underwater FILE``, Gorman and Sejnowski's
sonar table stands in for it, and the run follows the paper's protocol on different data.
"""

import argparse
import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments import comparison
from experiments.comparison import Search, compare, report, standardise
from experiments.rivals import Arrays
from experiments.runner import Row, Run, UsageError, grid
from lpm_torch.datasets import load
from lpm_torch.datasets._files import read_cells

# The paper uses nine tasks without naming them. These are the first nine with its 445 to 454 rows.
LAND_TASKS = [f"landmine{number}" for number in range(16, 25)]
SOURCE_LABELS = 50
LABELS = (20, 50, 100)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of this experiment."""
    comparison.add_arguments(parser)
    parser.add_argument(
        "--underwater",
        type=Path,
        metavar="FILE",
        help="a MAT file with cells `feature` and `label`, one entry a task, in place of the sonar table",
    )
    parser.add_argument(
        "--all-pairs",
        action="store_true",
        help="run every pair of tasks in each split, as the paper does, not one pair in turn",
    )


def read_underwater(path: Path) -> tuple[Arrays, Arrays]:
    """Read the user's tasks. The larger of a task's two label values marks a mine."""
    try:
        tasks = read_cells(path)
    except ValueError as error:
        raise UsageError(str(error)) from error
    X, y = {}, {}
    for number, (rows, labels) in enumerate(tasks, 1):
        values, counts = np.unique(labels, return_counts=True)
        if len(values) != 2 or counts.min() < 3 or len(rows) < 2 * max(LABELS):
            raise UsageError(
                f"Task {number} of {path} has {len(rows)} rows and {len(values)} classes, the smallest of "
                f"{counts.min()} rows. A task needs {2 * max(LABELS)} rows, and two classes of 3 or more."
            )
        X[f"underwater{number}"], y[f"underwater{number}"] = rows, (labels == values[1]).astype(int)
    return X, y


def main(run: Run) -> None:
    """Compare the methods on pairs of a land task and an underwater task."""
    path, search = run.options.underwater, Search.of(run)
    if path:
        water, water_truth = read_underwater(path)
        kind, data, note = "underwater", hashlib.sha256(path.read_bytes()).hexdigest(), f"with {path.name}"
    else:
        sonar = load("sonar")
        water, water_truth = sonar.X, sonar.y
        kind = data = "sonar"
        note = "with the sonar table, a substitute for the paper's underwater data"
    land = load("landmine")
    X, truth = standardise(land.X | water), land.y | water_truth

    def work(rng: np.random.Generator, split: int, pair: str, labels: int) -> Iterator[Row]:
        tasks = dict(zip(("land", kind), pair.split("+"), strict=True))
        tables, classes = ({role: arrays[task] for role, task in tasks.items()} for arrays in (X, truth))
        return compare(rng, tables, classes, labels, SOURCE_LABELS, search)

    pairs = run.rng("pairs").permutation([f"{a}+{b}" for a in LAND_TASKS for b in water]).tolist()
    splits = run.options.splits or (2 if run.quick else max(27, len(pairs)))
    jobs = []
    for split in range(splits):
        chosen = pairs if run.options.all_pairs else [pairs[split % len(pairs)]]
        jobs += grid(split=[split], pair=chosen, labels=LABELS[:2] if run.quick else LABELS)
    table = run.collect(jobs, work, {**vars(search), "underwater": data})
    report(run, table, f"Land mines {note}; {splits} splits")
