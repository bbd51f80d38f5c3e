"""Bias and coverage under penalised adjustment, in the networks of tests/small_sites.py.

    python benchmarks/penalised.py [CASE ...] [--data-sets 300] [--processes N] [--estimator NAME]

A CASE can also be `twelve`, for all the networks of about 12 patients a site, or `few-events`, for
those that measure the bias from which sites answer. `--min-cell 1` lets every site answer whatever
its events.

It resumes from benchmarks/out/penalised.jsonl; delete that to start afresh. Each row gives the
worst of the structural terms. `Used` is the share of the sources' patients that fed_adaptive uses,
and `Control` its mean outcome under control over the true one.
"""

import argparse
import os
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from rounds import intervals, run_round
from runner import OUT, Job, print_table, run_all

import flower_tfl as tfl
from flower_tfl.estimation.findings.effects import Effects
from flower_tfl.estimation.target_fit import Target
from flower_tfl.round.combine import TooFewAnswers
from flower_tfl.study.estimator_table import RECIPES
from flower_tfl.study.site_file import PolicyTable

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from small_sites import CASES, FEW_EVENTS, TINY, network

ESTIMATORS = ["target_only", "fed_adaptive"]
DESIGNS = CASES | TINY | FEW_EVENTS
GROUPS = {"twelve": list(TINY), "few-events": list(FEW_EVENTS)}


def work(policy: PolicyTable | None, job: Job) -> dict:
    case, number = job
    drawn = network(DESIGNS[case], number)
    study = tfl.Study(**drawn.keys, estimators=ESTIMATORS)
    record = {"case": case, "number": number, "truth": drawn.truth, "fits": {}}
    try:
        target, answers, estimation = run_round(study, drawn.target, drawn.sources, number, policy)
    except TooFewAnswers:
        return record | {"error": "No source answered."}
    except tfl.TFLError as error:
        return record | {"error": str(error)}
    used = estimation.sources_of(RECIPES["fed_adaptive"])
    adaptive = estimation.adaptive(used, 0) if used else None
    for name, theta in zip(ESTIMATORS, (estimation.own, adaptive and adaptive.theta), strict=True):
        if theta:
            record["fits"][name] = intervals(target, theta, drawn.truth)
    if adaptive:
        record["overall_se"] = Effects(target, {}).overall_effects(adaptive)[0].std_error
        estimates = [row[0] for row in record["fits"]["fed_adaptive"]]
        record["control_means"] = [
            control_mean(target, drawn.target.m, beta) for beta in (estimates, drawn.truth.values())
        ]
    offered = sum(map(len, drawn.sources.values()))
    return record | {"used": sum(answers[site].rows for site in used) / offered}


def control_mean(target: Target, modifier: pd.Series, beta: Iterable[float]) -> float:
    """Over the target's patients. β starts with the intercept and the modifier's slope."""
    intercept, slope, *_ = beta
    return float(target.sample.analysis.link.mean(intercept + slope * modifier.to_numpy()).mean())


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
    means = [record["control_means"] for record in answered if "control_means" in record]
    estimated_mean, true_mean = np.mean(means, axis=0)
    start = [
        records[0]["case"],
        f"{len(answered)} of {len(records)}",
        f"{used:.0%}",
        f"{estimated_mean / true_mean:.2f}",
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
    parser.add_argument("--min-cell", type=int)
    options = parser.parse_args()

    cases = [case for name in options.cases for case in GROUPS.get(name, [name])]
    jobs = [(case, number) for number in range(options.data_sets) for case in cases]
    policy, log = None, OUT / "penalised.jsonl"
    if options.min_cell is not None:
        policy = PolicyTable(min_cell=options.min_cell)
        log = OUT / f"penalised-min-cell-{options.min_cell}.jsonl"
    records = run_all(log, partial(work, policy), jobs, options.processes)
    rows = []
    for case in cases:
        own = [record for record in records if record["case"] == case]
        rows += summarise(own, options.estimator, options.by_term)
    header = ["Case", "Answered", "Used", "Control", "Overall SE"]
    print_table([*header, "Bias / SE", "RMSE / SE", "Coverage"], rows)


if __name__ == "__main__":
    main()
