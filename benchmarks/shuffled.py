"""Any study, on real patients whose treatment is shuffled within each site, so that none works.

    python benchmarks/shuffled.py STUDY TABLE --site-column COLUMN --target SITE
        [--halve] [--policy FILE] [--shuffles 300] [--processes N]

TABLE is a CSV file of all the sites. `--halve` then drops each event of a treated patient by a
coin, which suits a binary outcome or a count under the log link. For the overall effect and each
interaction, the truth should be rejected at most 5% of the time, with no bias, and a root mean
squared error of about one standard error. `tests/shuffles.py` says what is judged.

It resumes from benchmarks/out/shuffled.jsonl, or from `--log`; delete that to start afresh.
"""

import argparse
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from runner import OUT, Job, print_table, run_all

import flower_tfl as tfl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from shuffles import calibration, errors, run_study, shuffle

HEADER = ["Estimate", "Answered", "Sources %", "Rejects %", "Bias / SE", "RMSE / SE", "Mean SE"]


def work(options: argparse.Namespace, job: Job) -> dict:
    case, number = job
    study = tfl.Study.load(options.study)
    table = pd.read_csv(options.table).dropna(subset=study.outcome)
    sites = shuffle(study, table, options.site_column, number, options.halve)
    record = {"case": case, "number": number, "errors": {}}
    try:
        result = run_study(study, sites, options.target, options.policy)
    except tfl.AnalysisError as error:
        return record | {"error": str(error)}
    sources = result.sites()[1:]
    return record | {"errors": errors(result, options.halve), "sources": sources.n.notna().mean()}


def summarise(records: list[dict]) -> list[list[object]]:
    rows = []
    for name in dict.fromkeys(name for record in records for name in record["errors"]):
        answered = [record for record in records if name in record["errors"]]
        pairs = [record["errors"][name] for record in answered]
        rejects, bias, rmse = calibration(pairs)
        rows.append(
            [
                name,
                f"{len(answered)} of {len(records)}",
                f"{100 * np.mean([record['sources'] for record in answered]):.0f}",
                f"{100 * rejects:.1f}",
                f"{bias:.2f}",
                f"{rmse:.2f}",
                f"{np.mean(pairs, axis=0)[1]:.3g}",
            ]
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", type=Path)
    parser.add_argument("table", type=Path)
    parser.add_argument("--site-column", required=True)
    parser.add_argument("--target", required=True)
    parser.add_argument("--halve", action="store_true")
    parser.add_argument("--policy", type=Path)
    parser.add_argument("--shuffles", type=int, default=300)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--log", type=Path, default=OUT / "shuffled.jsonl")
    options = parser.parse_args()

    fingerprint = tfl.Study.load(options.study).fingerprint
    settings = [options.table, options.site_column, options.target, options.halve, options.policy]
    case = " ".join(map(str, [fingerprint, *settings]))
    jobs = [(case, number) for number in range(options.shuffles)]
    records = run_all(options.log, partial(work, options), jobs, options.processes)
    print_table(HEADER, summarise(records))


if __name__ == "__main__":
    main()
