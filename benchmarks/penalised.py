"""Bias and coverage under penalised adjustment, in the networks of tests/small_sites.py.

    python benchmarks/penalised.py [CASE ...] [--data-sets 300] [--processes N] [--estimator NAME]

It resumes from benchmarks/out/penalised.jsonl; delete that to start afresh. Each row gives the
worst of the structural terms. `used` is the share of the sources' patients that fed_adaptive uses.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
from rounds import intervals, run_round
from runner import OUT, Job, print_table, run_all

import flower_tfl as tfl
from flower_tfl.estimation.findings.effects import Effects
from flower_tfl.study.estimator_table import RECIPES

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from small_sites import CASES, network

ESTIMATORS = ["target_only", "fed_adaptive"]


def work(job: Job) -> dict:
    case, number = job
    drawn = network(CASES[case], number)
    study = tfl.Study(**drawn.keys, estimators=ESTIMATORS)
    record = {"case": case, "number": number, "truth": drawn.truth, "fits": {}}
    try:
        target, answers, estimation = run_round(study, drawn.target, drawn.sources, number)
    except tfl.TFLError as error:
        return record | {"error": str(error)}
    used = estimation.sources_of(RECIPES["fed_adaptive"])
    adaptive = estimation.adaptive(used, 0) if used else None
    for name, theta in zip(ESTIMATORS, (estimation.own, adaptive and adaptive.theta), strict=True):
        if theta:
            record["fits"][name] = intervals(target, theta, drawn.truth)
    if adaptive:
        record["overall_se"] = Effects(target, {}).overall_effects(adaptive)[0].std_error
    offered = sum(map(len, drawn.sources.values()))
    return record | {"used": sum(answers[site].rows for site in used) / offered}


def summarise(records: list[dict], estimator: str, by_term: bool) -> list[list[object]]:
    answered = [one for one in records if estimator in one["fits"]]
    truth = np.array([list(one["truth"].values()) for one in answered])
    estimate, error, low, high = np.array([one["fits"][estimator] for one in answered]).transpose(
        2, 0, 1
    )
    miss, typical = estimate - truth, np.median(error, axis=0)
    bias, rmse = miss.mean(axis=0) / typical, np.sqrt(np.mean(miss**2, axis=0)) / typical
    covered = np.mean((low <= truth) & (truth <= high), axis=0)
    used, overall = (
        np.nanmean([one.get(key, np.nan) for one in answered]) for key in ("used", "overall_se")
    )
    start = [
        records[0]["case"],
        f"{len(answered)} of {len(records)}",
        f"{used:.0%}",
        f"{overall:.3f}",
    ]
    rows = [(np.abs(bias).max(), rmse.max(), covered.min(), "")]
    if by_term:
        rows = list(zip(bias, rmse, covered, records[0]["truth"], strict=True))
    return [[*start, f"{b:.2f}", f"{r:.2f}", f"{c:.1%} {term}".strip()] for b, r, c, term in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--data-sets", type=int, default=300)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--estimator", default="fed_adaptive")
    parser.add_argument("--by-term", action="store_true")
    options = parser.parse_args()
    jobs = [(case, number) for number in range(options.data_sets) for case in options.cases]
    records = run_all(OUT / "penalised.jsonl", work, jobs, options.processes)
    rows = []
    for case in options.cases:
        own = [record for record in records if record["case"] == case]
        rows += summarise(own, options.estimator, options.by_term)
    header = ["Case", "Answered", "Used", "Overall SE", "Bias / SE", "RMSE / SE", "Coverage"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
