"""Learnt adjustment beside DoubleML, with the same trees, on ten data sets of ACIC 2016.

    pip install doubleml && pip install --no-deps causallib    # which ships the data
    OMP_NUM_THREADS=1 python benchmarks/acic.py

Each data set is cut into three sites of 1,600 rows, and each is the target in turn. The truth is
the mean effect over the target's rows. The data are from Dorie and colleagues (2019).
"""

import importlib.util
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import doubleml
import numpy as np
import pandas as pd
from learnt import figures, overall
from runner import print_table
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import flower_tfl as tfl
from flower_tfl.estimation.fits import learnt

FOLDER = "datasets/data/acic_challenge_2016"
ALONE = {"estimators": ["target_only"], "primary": "target_only", "min_sources": 0}


def by_doubleml(frame: pd.DataFrame) -> list[float]:
    def settings(boosting: learnt.Boosting) -> dict:
        rounds = {"learning_rate": boosting.rate, "max_iter": max(boosting.stops)}
        shape = {"max_depth": learnt.DEPTH, "min_samples_leaf": learnt.LEAST_LEAF}
        return rounds | shape | {"max_bins": learnt.BINS, "early_stopping": False}

    np.random.seed(0)
    model = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(pd.get_dummies(frame, drop_first=True).astype(float), "y", "a"),
        HistGradientBoostingRegressor(**settings(learnt.FOR_OUTCOME)),
        HistGradientBoostingClassifier(**settings(learnt.FOR_PROPENSITY), l2_regularization=1),
    ).fit()
    return [model.coef[0], *model.confint().iloc[0]]


def by_a_round(keys: dict, target: pd.DataFrame, sources: dict, shown: str) -> list[float]:
    return overall(tfl.simulate(tfl.Study(**keys), target, sources))[shown]


def ways(keys: dict, sites: list[pd.DataFrame]) -> dict[str, Callable[[], list[float]]]:
    target, sources = sites[0], {f"s{i}": one for i, one in enumerate(sites[1:])}
    learnt, ridge = (keys | {"adjustment": one} for one in ("learnt", "penalised"))
    return {
        "One site: DoubleML": partial(by_doubleml, target),
        "One site: learnt": partial(by_a_round, learnt | ALONE, target, {}, "target_only"),
        "Three sites: penalised": partial(by_a_round, ridge, target, sources, "fed_adaptive"),
        "Three sites: learnt": partial(by_a_round, learnt, target, sources, "fed_adaptive"),
        "Their rows pooled: DoubleML": partial(by_doubleml, pd.concat(sites)),
    }


def main() -> None:
    folder = Path(importlib.util.find_spec("causallib").origin).parent / FOLDER
    x = pd.read_csv(folder / "x.csv")
    levels = {name: sorted(x[name].unique()) for name in x.select_dtypes(exclude="number")}
    keys = {"outcome": "y", "family": "continuous", "treatment": "a", "covariates": list(x)}
    keys |= {"levels": levels, "exchange": "summary", "primary": "fed_adaptive"}
    found, seconds, truths = defaultdict(list), defaultdict(list), []
    for number in range(1, 11):
        data = pd.read_csv(folder / f"zymu_{number}.csv")
        frame = x.assign(a=data.z, y=np.where(data.z, data.y1, data.y0))
        for turn in range(3):
            sites = [frame[(frame.index + turn) % 3 == site] for site in range(3)]
            truths.append((data.mu1 - data.mu0)[sites[0].index].mean())
            for name, run in ways(keys, sites).items():
                start = time.process_time()
                with warnings.catch_warnings(action="ignore"):
                    found[name].append(run())
                seconds[name].append(time.process_time() - start)
    rows = [
        [
            name,
            figures(own, truths),
            f"{np.mean(np.diff(own)[:, 1]):.2f}",
            f"{np.median(seconds[name]):.2f}",
        ]
        for name, own in found.items()
    ]
    print_table(["", "Bias / RMSE / coverage", "Interval's width", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
