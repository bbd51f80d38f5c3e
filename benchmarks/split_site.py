"""The split-site check: do the intervals hold on real data, where no truth is known?

    python benchmarks/split_site.py [--ist FILE] [--processes N]

A small random part of one site is the target. The rest of that site gives an independent
`target_only` reference, and the other sites are the sources. An interval agrees if
|estimate − reference| < 1.96 √(SE² + SE_ref²), on the treatment term.

FILE is the International Stroke Trial database (doi:10.7488/ds/104) as CSV. It resumes from
benchmarks/out/split_site.jsonl.
"""

import argparse
import os
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from runner import OUT, Job, print_table, run_all

import flower_tfl as tfl
from flower_tfl.cli.demo import rand_data

TARGET_ROWS = {"stroke": 150, "rand-spending": 200, "rand-visits": 200}
LARGE_SITE = 600
SPLITS = {"stroke": 30, "rand-spending": 40, "rand-visits": 40}
SHOWN = ("target_only", "fed_bs", "fed_transport", "fed_adaptive")


@cache
def load(name: str, ist: str | None) -> tuple[dict, dict[str, pd.DataFrame]]:
    if name.startswith("rand"):
        rows = rand_data().dropna()
        keys = {
            "outcome": "any_spending" if name == "rand-spending" else "visits",
            "family": "binary" if name == "rand-spending" else "count",
            "treatment": "plan",
            "covariates": ["age", "sex", "income", "education", "diseases", "mental_health"],
            "modifiers": ["sex"],
            "levels": {"plan": ["cost sharing", "free"], "sex": ["male", "female"]},
        }
    else:
        rows = pd.read_csv(ist, encoding="latin-1", low_memory=False).query("1 <= OCCODE <= 4")
        rows = rows.assign(site=rows.COUNTRY, POOR6M=rows.OCCODE <= 2, ALERT=rows.RCONSC == "F")
        keys = {
            "outcome": "POOR6M",
            "family": "binary",
            "treatment": "RXASP",
            "covariates": ["AGE", "SEX", "RSBP", "ALERT"],
            "modifiers": ["SEX"],
            "levels": {"RXASP": ["N", "Y"], "SEX": ["F", "M"]},
        }
    return keys, dict(list(rows.groupby("site")))


def work(ist: str | None, job: Job) -> dict:
    case, number = job
    name, site = case.split("/")
    keys, sites = load(name, ist)
    rows = sites[site].sample(frac=1, random_state=number)
    part, rest = rows[: TARGET_ROWS[name]], rows[TARGET_ROWS[name] :]
    others = {other: frame for other, frame in sites.items() if other != site}
    record = {"case": case, "number": number, "fits": {}}
    try:
        with warnings.catch_warnings(action="ignore"):
            alone = tfl.Study(**keys, estimators=["target_only"], min_sources=0)
            reference = tfl.simulate(alone, rest, {}, seed=number, target_name="rest").tidy()
            found = tfl.simulate(
                tfl.Study(**keys, estimators=SHOWN), part, others, seed=number
            ).tidy()
    except tfl.TFLError as error:
        return record | {"error": str(error)}
    for row in pd.concat([found, reference.assign(estimator="reference")]).itertuples():
        if row.term == keys["treatment"]:
            record["fits"][row.estimator] = [row.estimate, row.std_error]
    return record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ist", metavar="FILE")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    rows = []
    for name in ["stroke"] * bool(options.ist) + ["rand-visits", "rand-spending"]:
        large = [
            site for site, part in load(name, options.ist)[1].items() if len(part) >= LARGE_SITE
        ]
        jobs = [(f"{name}/{site}", number) for site in large for number in range(SPLITS[name])]
        records = run_all(
            OUT / "split_site.jsonl", partial(work, options.ist), jobs, options.processes
        )
        for estimator in SHOWN:
            table = (
                pd.DataFrame(
                    [
                        one["case"],
                        *one["fits"].get(estimator, [np.nan] * 2),
                        *one["fits"].get("reference", [np.nan] * 2),
                    ]
                    for one in records
                )
                .set_axis(["case", "estimate", "error", "reference", "reference_error"], axis=1)
                .dropna()
            )
            agrees = (table.estimate - table.reference).abs() < 1.96 * np.hypot(
                table.error, table.reference_error
            )
            by_site = 100 * agrees.groupby(table.case).mean()
            counts = [f"{len(large)} × {SPLITS[name]}", len(records) - len(table)]
            shares = [f"{100 * agrees.mean():.0f} ({by_site.sem():.0f})", f"{by_site.min():.0f}"]
            rows.append([name, estimator, *counts, f"{table.error.median():.2f}", *shares])
    header = [
        "Data",
        "Estimator",
        "Sites × splits",
        "No answer",
        "Median SE",
        "Agreement % (error over sites)",
    ]
    print_table([*header, "Worst site %"], rows, 2)


if __name__ == "__main__":
    main()
