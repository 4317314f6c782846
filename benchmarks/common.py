"""What the studies share: resumable replicates, and the folder for their tables."""

import pickle
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from mixreg_sp import __version__
from mixreg_sp.exceptions import MixtureWarning
from mixreg_sp.resampling.parallel import run_tasks

DATA = Path(__file__).resolve().parent.parent / "data"
CHECKPOINTS = Path(__file__).resolve().with_name(".checkpoints")
# The defaults were tuned on other seeds.
SEED = 2026
BATCH = 10


def _batch(function: Callable[[int], Any], folder: Path, replicates: range) -> list[Any]:
    path = folder / f"{replicates.start}-{replicates.stop}.pickle"
    if not path.exists():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MixtureWarning)
            path.with_suffix(".part").write_bytes(pickle.dumps([function(i) for i in replicates]))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


def replicate(name: str, function: Callable[[int], Any], count: int) -> list[Any]:
    """``function(i)`` for each replicate, on every core, resuming where it last stopped."""
    folder = CHECKPOINTS / __version__ / name
    folder.mkdir(parents=True, exist_ok=True)
    tasks = [range(i, min(i + BATCH, count)) for i in range(0, count, BATCH)]
    batches = run_tasks(partial(_batch, function, folder), tasks, name, -1, None)
    return [result for batch in batches for result in batch]


def save(table: pd.DataFrame, name: str) -> None:
    table.to_csv(DATA / name, index=False, float_format="%.4g")
    print(table.round(3).to_string(index=False))
