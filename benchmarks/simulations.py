"""Bias, spread and coverage of every estimator in the cases of `cases.py`.

    python benchmarks/simulations.py [GROUP ...] [--data-sets N] [--processes N] [--brief]

It resumes from benchmarks/out/GROUP.jsonl; delete that to start afresh. `--processes 0` only
prints what is there. Figures are times 100, with Monte Carlo errors in brackets.
"""

import argparse
import os
import warnings

import numpy as np
import pandas as pd
import tables
from cases import CASES, GROUPS
from runner import OUT, Job, run_all

import flower_tfl as tfl


def work(job: Job) -> dict:
    case, number = job
    draw = CASES[case].draw(number)
    record = {"case": case, "number": number, "truth": draw.truth, "fits": {}}
    try:
        with warnings.catch_warnings(action="ignore"):
            result = tfl.simulate(draw.study, draw.target, draw.sources, seed=number)
    except tfl.TFLError as error:
        return record | {"error": str(error)}
    for estimator, rows in result.tidy().groupby("estimator", sort=False):
        record["fits"][estimator] = [list(rows.estimate), list(rows.std_error)]
    return record | {"statuses": list(result.sites().status[1:])}


def performance(records: list[dict]) -> pd.DataFrame:
    """A row per case, estimator and term. `no_answer` counts data sets without an interval."""
    rows = []
    for case in dict.fromkeys(record["case"] for record in records):
        own = [record for record in records if record["case"] == case]
        terms = list(own[0]["truth"])
        for estimator in tfl.Study.model_fields["estimators"].default:
            fits = [[list(one["truth"].values()), *one["fits"].get(estimator, ())] for one in own]
            fits = np.reshape([fit for fit in fits if len(fit) == 3], (-1, 3, len(terms)))
            if len(fits := fits[np.isfinite(fits).all(axis=(1, 2))]) < 2:
                continue
            truth, estimate, error = 100 * fits.transpose(1, 2, 0)
            for term, miss, errors in zip(terms, estimate - truth, error, strict=True):
                row = {"case": case, "estimator": estimator, "term": term, "data_sets": len(own)}
                rows.append(row | {"no_answer": len(own) - len(miss)} | figures(miss, errors))
    return pd.DataFrame(rows)


def figures(miss: np.ndarray, errors: np.ndarray) -> dict[str, float]:
    root, sd, rmse = np.sqrt(len(miss)), miss.std(ddof=1), np.sqrt(np.mean(miss**2))
    covered = np.mean(np.abs(miss) <= 1.959964 * errors)
    found = {
        "bias": (miss.mean(), sd / root),
        # From the fourth moment, since the tails are heavy with 100 rows.
        "mcsd": (sd, ((miss - miss.mean()) ** 2).std() / (2 * sd * root)),
        "bse": (errors.mean(), errors.std() / root),
        "rmse": (rmse, (miss**2).std() / (2 * rmse * root)),
        "coverage": (100 * covered, 100 * np.sqrt(covered * (1 - covered)) / root),
    }
    values = {name: value for name, (value, _) in found.items()} | {"median_se": np.median(errors)}
    return values | {f"{name}_mc": error for name, (_, error) in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), metavar="GROUP")
    parser.add_argument("--data-sets", type=int)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--brief", action="store_true", help="the tables of the docs")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no group {sorted(unknown)}. The groups are {list(GROUPS)}.")
    for group in options.groups:
        cases = GROUPS[group].items()
        jobs = [
            (name, i) for name, case in cases for i in range(options.data_sets or case.data_sets)
        ]
        if records := run_all(OUT / f"{group}.jsonl", work, jobs, options.processes):
            print(f"## {group}\n")
            (tables.BRIEF[group] if options.brief else tables.in_full)(
                performance(records), records
            )


if __name__ == "__main__":
    main()
