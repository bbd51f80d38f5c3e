"""Width, bias and coverage under the private exchange, with six sources.

    python benchmarks/private.py [CASE ...] [--data-sets 300] [--processes N]

A case is a scenario and an ε, as in `setting-3@1`. It resumes from benchmarks/out/private.jsonl;
delete that to start afresh. Standard errors are means over the data sets.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
from rounds import intervals, run_round
from runner import OUT, Job, print_table, run_all

from flower_tfl.study.estimator_table import RECIPES

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from private_networks import network

VARIANTS = {
    "400-rows": ("setting-3", {"rows": 400}),
    "100-rows": ("setting-3", {"rows": 100}),
    "penalised-target": ("effects", {"adjustment": "penalised"}),
}
CASES = [f"{name}@{epsilon}" for name in ("setting-3", "effects") for epsilon in (1, 4)]
CASES += ["setting-3@1e6", "setting-1@4", "setting-2@4", "continuous@4", "count@4", "clustered@4"]
CASES += [f"{name}@1" for name in ("continuous", "count", "clustered", "three-arms", *VARIANTS)]


def work(job: Job) -> dict:
    case, number = job
    name, epsilon = case.split("@")
    scenario, more = VARIANTS.get(name, (name, {}))
    drawn = network(scenario, number, float(epsilon), **more)
    target, _, estimation = run_round(drawn.study, drawn.target, drawn.sources, number)
    adaptive = estimation.adaptive(estimation.sources_of(RECIPES["fed_adaptive"]), 0)
    return {
        "case": case,
        "number": number,
        "truth": drawn.truth,
        "own": intervals(target, estimation.own, drawn.truth),
        "adaptive": intervals(target, adaptive.theta, drawn.truth),
        "sources": [intervals(target, y, drawn.truth) for y in estimation.site_estimates.values()],
    }


def summarise(records: list[dict]) -> list[str]:
    terms = list(records[0]["truth"])
    truth = np.array([list(one["truth"].values()) for one in records])
    own, adaptive, sources = (
        np.moveaxis([one[key] for one in records], -1, 0) for key in ("own", "adaptive", "sources")
    )
    effects = [index for index, term in enumerate(terms) if term.startswith("trt")]
    treatment, modifier = effects[0], effects[-1]
    ratios = adaptive[1].mean(axis=0) / own[1].mean(axis=0)
    bias = (adaptive[0] - truth).mean(axis=0) / adaptive[1].mean(axis=0)
    covered = np.mean((adaptive[2] <= truth) & (truth <= adaptive[3]), axis=0)
    estimate, _, low, high = sources[..., modifier]
    aim = truth[:, modifier, None]
    return [
        *records[0]["case"].split("@"),
        f"{ratios[treatment]:.2f}",
        f"{ratios[modifier]:.2f}",
        f"{np.abs(bias).max():.2f}",
        f"{covered.min():.1%}",
        f"{np.mean(estimate - aim):.3f}",
        f"{np.mean((low <= aim) & (aim <= high)):.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--data-sets", type=int, default=300)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    jobs = [(case, number) for case in options.cases for number in range(options.data_sets)]
    records = run_all(OUT / "private.jsonl", work, jobs, options.processes)
    rows = [summarise([one for one in records if one["case"] == case]) for case in options.cases]
    header = ["Case", "ε", "SE ratio: treatment", "SE ratio: modifier", "Worst bias / SE"]
    header += ["Least coverage", "One source's bias: modifier", "Its coverage"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
