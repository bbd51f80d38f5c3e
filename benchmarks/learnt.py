"""Learnt adjustment against the GLMs, through whole rounds, in tests/bent_networks.py's networks.

    python benchmarks/learnt.py [CASE ...] [--data-sets 200] [--processes N]

It resumes from benchmarks/out/learnt.jsonl. The figures are for the overall absolute effect.
"""

import argparse
import os
import sys
import warnings
from pathlib import Path

import numpy as np
from runner import OUT, Job, print_table, run_all

import flower_tfl as tfl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from bent_networks import CASES

ESTIMATORS = ["target_only", "fed_bs", "fed_adaptive"]


def overall(result: tfl.Result) -> dict[str, list[float]]:
    """Each estimator's estimate and interval."""
    rows = result.effects().query("scale == 'absolute'").groupby("estimator").first()
    return {name: list(row[["estimate", "conf_low", "conf_high"]]) for name, row in rows.iterrows()}


def figures(found: list[list[float]], truth: float | list[float]) -> str:
    miss, low, high = np.array(found).T - truth
    covered = np.mean((low < 0) & (high > 0))
    return f"{miss.mean():.3f} / {np.sqrt(np.mean(miss**2)):.3f} / {covered:.1%}"


def work(job: Job) -> dict:
    case, record = CASES[job[0]], {"case": job[0], "number": job[1]}
    for way in ("glm", "learnt"):
        study = tfl.Study(**case.study(), adjustment=way, estimators=ESTIMATORS)
        with warnings.catch_warnings(action="ignore"):
            record[way] = overall(tfl.simulate(study, *case.network(job[1]), seed=job[1]))
    return record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    jobs = [(case, number) for number in range(options.data_sets) for case in options.cases]
    records, rows = run_all(OUT / "learnt.jsonl", work, jobs, options.processes), []
    columns = [("glm", "fed_adaptive"), *(("learnt", name) for name in ESTIMATORS)]
    for case in options.cases:
        own, truth = [one for one in records if one["case"] == case], CASES[case].truth()
        rows.append([case, *(figures([r[way][name] for r in own], truth) for way, name in columns)])
    print("Bias / RMSE / coverage")
    print_table(["", *(f"{way}: `{name}`" for way, name in columns)], rows)


if __name__ == "__main__":
    main()
