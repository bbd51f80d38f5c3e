"""The split-site check: do the intervals hold on real data, where no truth is known?

    python benchmarks/split_site.py [--ist FILE] [--processes N]

A small random part of one site is the target. The rest of that site gives an independent
`target_only` reference, and the other sites are the sources. An interval agrees if
|estimate − reference| < 1.96 √(SE² + SE_ref²), on the treatment term. With FILE, each of that
trial's hospitals is also the target in turn, with the other countries as sources.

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
from flower_tfl.cli.local import rand_data

TARGET_ROWS = {"stroke": 150, "rand-spending": 200, "rand-visits": 200}
LARGE_SITE = 600
SPLITS = 10
SHOWN = ("target_only", "fed_bs", "fed_transport", "fed_adaptive")
KINDS = ("usual", "50 rows", "covariates")
LEAST_HOSPITAL = 30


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
    return keys | {"exchange": "summary"}, dict(list(rows.groupby("site")))


def work(ist: str | None, job: Job) -> dict:
    case, number = job
    name, kind, site = case.split("/")
    keys, sites = load(name, ist)
    rows = sites[site].sample(frac=1, random_state=number)
    size, only = 50 if kind == "50 rows" else TARGET_ROWS[name], kind == "covariates"
    part, rest = rows[:size], rows[size:]
    study = tfl.Study(**keys, estimators=SHOWN, target_data="covariates" if only else "all")
    others = {other: frame for other, frame in sites.items() if other != site}
    record = {"case": case, "number": number, "fits": {}}
    try:
        with warnings.catch_warnings(action="ignore"):
            alone = tfl.Study(**keys, estimators=["target_only"], min_sources=0)
            reference = tfl.simulate(alone, rest, {}, seed=number, target_name="rest").tidy()
            found = tfl.simulate(study, part, others, seed=number).tidy()
    except tfl.TFLError as error:
        return record | {"error": str(error)}
    for row in pd.concat([found, reference.assign(estimator="reference")]).itertuples():
        if row.term == keys["treatment"]:
            record["fits"][row.estimator] = [row.estimate, row.std_error]
    return record


def hospital(ist: str, job: Job) -> dict:
    (case, number), (keys, countries) = job, load("stroke", ist)
    home = next(name for name, rows in countries.items() if (number == rows.HOSPNUM).any())
    others = {name: rows for name, rows in countries.items() if name != home}
    study = tfl.Study(**keys, estimators=["target_only", "fed_adaptive"], primary="fed_adaptive")
    record = {"case": case, "number": number, "answers": []}
    try:
        with warnings.catch_warnings(action="ignore"):
            found = tfl.simulate(study, countries[home].query(f"HOSPNUM == {number}"), others)
    except tfl.TFLError as error:
        return record | {"error": str(error)}
    return record | {"answers": list(found.tidy().dropna().estimator.unique())}


def hospitals(ist: str, processes: int) -> None:
    sizes = pd.concat(load("stroke", ist)[1].values()).HOSPNUM.value_counts()
    jobs = [("hospital", int(number)) for number in sizes.index[sizes >= LEAST_HOSPITAL]]
    records = run_all(OUT / "hospitals.jsonl", partial(hospital, ist), jobs, processes)
    counts = [sum(name in one["answers"] for one in records) for name in SHOWN[::3]]
    print_table(
        ["Hospitals", *(f"{name} answers" for name in SHOWN[::3])], [[len(records), *counts]]
    )


def agreement(records: list[dict], estimator: str) -> str:
    """Answers %, median SE, agreement %."""
    both = [one["fits"] for one in records if {estimator, "reference"} <= set(one["fits"])]
    table = np.reshape([[*one[estimator], *one["reference"]] for one in both], (-1, 4))
    estimate, error, reference, its_error = table[np.isfinite(table).all(axis=1)].T
    if not len(estimate):
        return "–"
    agrees = np.abs(estimate - reference) < 1.96 * np.hypot(error, its_error)
    return (
        f"{100 * len(error) / len(records):.0f} / {np.median(error):.2f} / "
        f"{100 * agrees.mean():.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ist", metavar="FILE")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options, rows = parser.parse_args(), []
    if options.ist:
        hospitals(options.ist, options.processes)
    for name in ["stroke"] * bool(options.ist) + ["rand-visits", "rand-spending"]:
        sites = load(name, options.ist)[1]
        large = [site for site, part in sites.items() if len(part) >= LARGE_SITE]
        for kind in KINDS:
            jobs = [(f"{name}/{kind}/{site}", number) for site in large for number in range(SPLITS)]
            run = partial(work, options.ist)
            records = run_all(OUT / "split_site.jsonl", run, jobs, options.processes)
            target = f"{TARGET_ROWS[name]} rows" if kind == "usual" else kind
            rows.append([name, target, *(agreement(records, one) for one in SHOWN)])
    print_table(["Data", "Target", *SHOWN], rows, 2)


if __name__ == "__main__":
    main()
