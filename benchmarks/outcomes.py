"""Five outcomes in one study, against five studies.

    python benchmarks/outcomes.py

A target of 500 and six sources of 2,000, with 15 covariates, read from CSV files. CPU seconds
without the report: the medians of nine turns.
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from runner import print_table
from scipy.special import expit

import flower_tfl as tfl

COVARIATES, OUTCOMES = [f"x{i}" for i in range(15)], [f"y{i}" for i in range(5)]
WAYS = {
    "replicates": {},
    "summary": {"exchange": "summary"},
    "penalised": {"exchange": "summary", "adjustment": "penalised"},
}


def write_site(path: Path, seed: int, rows: int) -> Path:
    random = np.random.default_rng(seed)
    x = random.normal(0.02 * seed, 1, (rows, len(COVARIATES))).round(3)
    a = random.binomial(1, expit(0.3 * x[:, :4].sum(axis=1)))
    y = {
        name: random.binomial(1, expit(0.4 * x[:, i] - 0.3 * a)) for i, name in enumerate(OUTCOMES)
    }
    pd.DataFrame(x, columns=COVARIATES).assign(a=a, **y).to_csv(path, index=False)
    return path


def seconds(studies: list[tfl.Study], target: Path, sources: dict[str, Path]) -> float:
    start = time.process_time()
    for study in studies:
        tfl.simulate(study, target, sources)
    return time.process_time() - start


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        target = write_site(Path(scratch, "target.csv"), 0, 500)
        sources = {f"s{i}": write_site(Path(scratch, f"s{i}.csv"), i, 2000) for i in range(1, 7)}
        for way, keys in WAYS.items():
            study = partial(
                tfl.Study,
                family="binary",
                treatment="a",
                covariates=COVARIATES,
                modifiers=["x0"],
                **keys,
            )
            together = [study(outcome="y0", outcomes={name: {} for name in OUTCOMES[1:]})]
            apart = [study(outcome=name) for name in OUTCOMES]
            turns = [[seconds(one, target, sources) for one in (together, apart)] for _ in range(9)]
            (one, five), ratio = np.median(turns, axis=0), np.median([a / b for a, b in turns])
            rows.append([way, f"{one:.2f}", f"{five:.2f}", f"{ratio:.2f}"])
    print_table(["", "One study", "Five studies", "Ratio"], rows)


if __name__ == "__main__":
    main()
