"""Bias, spread and coverage of every estimator in the scenarios of `flower_tfl.scenarios`.

    python benchmarks/simulations.py [CASE ...] [--data-sets N] [--processes N] [--brief]

It resumes from benchmarks/out/simulations.jsonl; delete that to start afresh. `--processes 0` only
prints what is there. Figures are times 100, with Monte Carlo errors in brackets.
"""

import argparse
import os
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from paper_figures import PAPER
from runner import OUT, Job, print_table, run_all

import flower_tfl as tfl
from flower_tfl import scenarios

KINDS_OF_DATA = ("count", "continuous", "clustered")
HARDER = ("practice", "baselines", "effects", "half-shifted", "all-shifted", *KINDS_OF_DATA)
DEPARTURES = tuple(name for name in scenarios.NAMES if name.startswith("departure"))
# Scenario, its options, and the number of data sets.
CASES = {
    **{f"setting-{k}/300": (f"setting-{k}", {}, 500) for k in (1, 2, 3)},
    **{f"setting-{k}/100": (f"setting-{k}", {"target_rows": 100}, 500) for k in (1, 2, 3)},
    "setting-1/100/50-sources": ("setting-1", {"target_rows": 100, "sources": 50}, 500),
    "table-2": ("table-2", {}, 500),
    "table-2/B=100": ("table-2", {"replicates": 100}, 500),
    "two-sources": ("setting-1", {"sources": 2}, 300),
    "two-sources/effects": ("effects", {"sources": 2}, 300),
    **{name: (name, {}, 1000 if name == "continuous" else 300) for name in HARDER},
    **{name: (name, {}, 200) for name in DEPARTURES},
}
TERMS = ("Intercept", "trt", "x1", "trt:x1")


def work(job: Job) -> dict:
    case, number = job
    name, options, _ = CASES[case]
    draw = scenarios.generate(name, number, **options)
    record = {"case": case, "number": number, "truth": list(draw.truth.values()), "fits": {}}
    try:
        with warnings.catch_warnings(action="ignore"):
            result = tfl.simulate(draw.study, draw.target, draw.sources, seed=number)
    except tfl.TFLError as error:
        return record | {"error": str(error)}
    for estimator, rows in result.tidy().groupby("estimator"):
        record["fits"][estimator] = [list(rows.estimate), list(rows.std_error)]
    return record | {"statuses": list(result.sites().status[1:])}


def performance(records: list[dict]) -> pd.DataFrame:
    """A row per case, estimator and term. `no_answer` counts data sets without an interval."""
    rows = []
    for case in dict.fromkeys(record["case"] for record in records):
        own = [record for record in records if record["case"] == case]
        for estimator in scenarios.generate("setting-1", 0, sources=0).study.estimators:
            fits = [
                [one["truth"], *one["fits"][estimator]] for one in own if estimator in one["fits"]
            ]
            fits = np.reshape(fits, (-1, 3, len(TERMS)))
            truth, estimate, error = 100 * fits[np.isfinite(fits).all(axis=(1, 2))].transpose(
                1, 2, 0
            )
            for term, miss, errors in zip(TERMS, estimate - truth, error, strict=True):
                root, sd, rmse = np.sqrt(len(miss)), miss.std(ddof=1), np.sqrt(np.mean(miss**2))
                covered = np.mean(np.abs(miss) <= 1.959964 * errors)
                figures = {
                    "bias": (miss.mean(), sd / root),
                    # From the fourth moment, since the tails are heavy with 100 rows.
                    "mcsd": (sd, ((miss - miss.mean()) ** 2).std() / (2 * sd * root)),
                    "bse": (errors.mean(), errors.std() / root),
                    "rmse": (rmse, (miss**2).std() / (2 * rmse * root)),
                    "coverage": (100 * covered, 100 * np.sqrt(covered * (1 - covered)) / root),
                }
                row = {"case": case, "estimator": estimator, "term": term, "data_sets": len(own)}
                row["no_answer"] = len(own) - len(miss)
                for name, (value, mc_error) in figures.items():
                    row |= {name: value, f"{name}_mc": mc_error}
                rows.append(row)
    return pd.DataFrame(rows)


def print_in_full(table: pd.DataFrame) -> None:
    names = ("bias", "mcsd", "bse", "rmse", "coverage")
    for case, part in table.groupby("case", sort=False):
        print(f"### {case}: {part.data_sets.iloc[0]} data sets\n")
        rows = [
            [row["estimator"], row["term"], row["no_answer"]]
            + [f"{row[name]:.1f} ({row[name + '_mc']:.1f})" for name in names]
            + [" / ".join(map(str, PAPER.get((case, row["estimator"], row["term"]), ())))]
            for row in part.to_dict("records")
        ]
        header = ["Estimator", "Term", "No answer", "Bias", "MCSD", "BSE", "RMSE", "Coverage"]
        print_table([*header, "Paper: bias / MCSD / BSE / coverage"], rows, 2)


def print_briefly(table: pd.DataFrame) -> None:
    """The tables of docs/validation.md."""
    groups = dict(list(table.groupby(["case", "estimator"], sort=False)))
    for prefix, shown in (("setting", 3), ("table", 4)):
        rows = []
        for (case, estimator), part in groups.items():
            if case.startswith(prefix) and estimator in table.estimator.unique()[:shown]:
                ours = part[["bias", "mcsd", "bse", "coverage"]].to_numpy()
                theirs = [PAPER.get((case, estimator, term)) for term in TERMS]
                rows.append([case, estimator, *(_slashed(figures) for figures in ours)])
                if all(theirs):
                    rows.append(["", "*paper*", *(f"*{_slashed(one)}*" for one in theirs)])
        print_table(["Case", "Estimator", *TERMS], rows, 2)
    names, rows = ("target_only", "fed_bs", "fed_transport", "fed_adaptive"), []
    for case in table.case[~table.case.isin(DEPARTURES)].unique():
        parts = [groups[case, name].set_index("term") for name in names]
        cells = [f"{part.rmse['trt']:.1f} ({part.coverage['trt']:.0f})" for part in parts]
        spans = [f"{part.coverage.min():.1f}–{part.coverage.max():.1f}" for part in parts[1::2]]
        rows.append(
            [case, *cells, *spans, " / ".join(str(part.no_answer["trt"]) for part in parts)]
        )
    print_table(["Case", *names, "fed_bs, all terms", "fed_adaptive, all terms", "No answer"], rows)


def print_departures(table: pd.DataFrame, records: list[dict]) -> None:
    """The sensitivity analysis: bias / RMSE / coverage, and how often sources are selected."""
    figures, rows = table.set_index(["case", "term", "estimator"]), []
    names = list(table.estimator.unique())
    for case in table.case[table.case.isin(DEPARTURES)].unique():
        kept = _statuses(records, case) == "selected"  # every second source departs
        shares = f"{100 * kept[:, ::2].mean():.0f} / {100 * kept[:, 1::2].mean():.0f}"
        for lead, term in (([case, shares], "trt"), (["", ""], "trt:x1")):
            cells = (figures.loc[case, term, name] for name in names)
            shown = [f"{_slashed([one.bias, one.rmse])} / {one.coverage:.0f}" for one in cells]
            rows.append([*lead, term, *shown])
    print_table(["Case", "Selected %: alike / departing", "Term", *names], rows, 3)


def _statuses(records: list[dict], case: str) -> np.ndarray:
    """(data sets, sources), the smallest source first."""
    return np.array(
        [one["statuses"] for one in records if one["case"] == case and "statuses" in one]
    )


def _slashed(figures: Iterable[float]) -> str:
    return " / ".join(f"{round(figure, 1) + 0.0:.1f}" for figure in figures)


def shortfalls(table: pd.DataFrame) -> list[str]:
    """Where a figure misses its mark by more than two Monte Carlo errors."""
    found = []
    for row in table.itertuples():
        place, paper = (
            f"{row.case}, {row.estimator}, {row.term}",
            PAPER.get((row.case, row.estimator, row.term)),
        )
        low, high = 0, 100
        if (paper and 92 <= paper[3] <= 98) or (
            row.estimator == "fed_bs" and row.case in KINDS_OF_DATA
        ):
            low, high = 92, 98
        elif row.estimator == "fed_adaptive" and row.case != "all-shifted":
            low = 92
        slack = 2 * row.coverage_mc
        if not low - slack <= row.coverage <= high + slack:
            found.append(f"{place}: coverage {row.coverage:.1f}, outside {low} to {high}")
        if (
            paper
            and row.estimator in ("fed_ss", "fed_bs")
            and abs(row.mcsd - paper[1]) > 0.12 * paper[1] + 2 * row.mcsd_mc
        ):
            found.append(f"{place}: MCSD {row.mcsd:.1f}, against the paper's {paper[1]}")
    return found


def print_selection(records: list[dict]) -> None:
    rows = []
    for case in dict.fromkeys(record["case"] for record in records):
        statuses = _statuses(records, case)
        halves = [
            f"{100 * (half == 'selected').mean():.1f}"
            for half in np.array_split(statuses, 2, axis=1)
        ]
        rows.append([case, *halves, f"{100 * (statuses == 'declined').mean():.1f}"])
    print_table(["Case", "Smaller half selected %", "Larger half selected %", "Declined %"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--data-sets", type=int)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--brief", action="store_true", help="the tables of the docs")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case {sorted(unknown)}. The cases are {list(CASES)}.")
    jobs = [(case, i) for case in options.cases for i in range(options.data_sets or CASES[case][2])]
    records = run_all(OUT / "simulations.jsonl", work, jobs, options.processes)
    table = performance(records)
    table.round(2).to_csv(OUT / "simulations.csv", index=False)
    (print_briefly if options.brief else print_in_full)(table)
    print_departures(table, records)
    print_selection(records)
    print(
        "\n".join(shortfalls(table)) or "Every figure is within two Monte Carlo errors of its mark."
    )


if __name__ == "__main__":
    main()
