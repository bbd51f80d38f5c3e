"""The simulations' figures as Markdown tables: in full, and as the docs have them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from cases import EXCHANGES
from paper_figures import PAPER
from runner import print_table


def in_full(table: pd.DataFrame, _: list[dict]) -> None:
    names = ("bias", "mcsd", "bse", "rmse", "coverage")
    for case, part in table.groupby("case", sort=False):
        print(f"### {case}: {part.data_sets.iloc[0]} data sets\n")
        rows = [
            [row["estimator"], row["term"], row["no_answer"]]
            + [f"{row[name]:.1f} ({row[name + '_mc']:.1f})" for name in names]
            for row in part.to_dict("records")
        ]
        header = ["Estimator", "Term", "No answer", "Bias", "MCSD", "BSE", "RMSE", "Coverage"]
        print_table(header, rows, 2)


def beside_the_paper(table: pd.DataFrame, records: list[dict]) -> None:
    """Bias / MCSD / BSE / coverage of the paper's estimators."""
    rows, terms = [], list(table.term.unique())
    shown = ["target_only", "fed_ss_naive", "fed_ss", *["fed_bs"] * ("table-2" in table.case[0])]
    for (case, estimator), part in table.groupby(["case", "estimator"], sort=False):
        if estimator in shown:
            ours = part[["bias", "mcsd", "bse", "coverage"]].to_numpy()
            rows.append([case, estimator, *map(_slashed, ours)])
            theirs = [PAPER.get((case.removesuffix("/replicates"), estimator, t)) for t in terms]
            if all(theirs):
                rows.append(["", "*paper*", *(f"*{_slashed(one)}*" for one in theirs)])
    print_table(["Case", "Estimator", *terms], rows, 2)
    rows = []
    for case in table.case.unique():
        halves = np.array_split(_statuses(records, case) == "selected", 2, axis=1)
        rows.append([case, *(f"{100 * half.mean():.1f}" for half in halves)])
    print_table(["Case", "Smaller half selected %", "Larger half selected %"], rows)


def by_exchange(table: pd.DataFrame, _: list[dict]) -> None:
    """RMSE on the treatment term, and the least coverage of any term: replicates / summary."""
    names, rows = ("target_only", "fed_bs", "fed_transport", "fed_adaptive"), []
    for case, parts in _pairs(table):
        cells = []
        for name in names:
            own = [part[part.estimator == name] for part in parts]
            cells.append(" / ".join(f"{one.rmse.iloc[1]:.0f}" for one in own))
            cells.append(" / ".join(f"{one.coverage.min():.0f}" for one in own))
        rows.append([case, *cells])
    print_table(["Case", *(f"{n} {what}" for n in names for what in ("RMSE", "covers"))], rows)


def small_targets(table: pd.DataFrame, _: list[dict]) -> None:
    rows = []
    for case, parts in _pairs(table):
        own = [part[part.estimator == "fed_adaptive"] for part in parts]
        alone = parts[0][parts[0].estimator == "target_only"]
        cells = [
            [f"{100 - 100 * one.no_answer.iloc[0] / one.data_sets.iloc[0]:.1f}" for one in own],
            [f"{one.rmse.iloc[1]:.1f}" for one in own],
            [f"{one.median_se.iloc[1]:.0f}" for one in own],
            [f"{one.coverage.min():.1f}" for one in own],
        ]
        yardstick = "–"
        if len(alone):
            answers = 100 - 100 * alone.no_answer.iloc[0] / alone.data_sets.iloc[0]
            yardstick = f"{answers:.0f}, {alone.median_se.iloc[1]:.0f}"
        rows.append([case, *map(" / ".join, cells), yardstick])
    header = ["Case", "Answers %", "RMSE", "Median SE", "Least coverage"]
    print_table([*header, "target_only: answers %, median SE"], rows)


def outcomes(table: pd.DataFrame, _: list[dict]) -> None:
    """Coverage over the terms, and the largest bias of any term in its SDs."""
    rows = []
    for case, part in table.groupby("case", sort=False):
        paper, adaptive = (part[part.estimator == name] for name in ("fed_bs", "fed_adaptive"))
        cells = [
            f"{one.coverage.min():.1f} to {one.coverage.max():.1f}" for one in (paper, adaptive)
        ]
        bias = (paper.bias / paper.mcsd).abs().max()
        rows.append(
            [case, paper.no_answer.iloc[0], f"{bias:.2f}", f"{paper.coverage.mean():.1f}", *cells]
        )
    header = ["Case", "No answer", "Bias ÷ SD", "Mean coverage", "By term", "fed_adaptive, by term"]
    print_table(header, rows)


def departures(table: pd.DataFrame, records: list[dict]) -> None:
    """Bias / RMSE / coverage, and how often sources are selected."""
    figures, rows = table.set_index(["case", "term", "estimator"]), []
    names = list(table.estimator.unique())
    for case in table.case.unique():
        kept = _statuses(records, case) == "selected"  # every second source departs
        shares = f"{100 * kept[:, ::2].mean():.0f} / {100 * kept[:, 1::2].mean():.0f}"
        for lead, term in (([case, shares], "trt"), (["", ""], "trt:x1")):
            cells = (figures.loc[case, term, name] for name in names)
            shown = [f"{_slashed([one.bias, one.rmse])} / {one.coverage:.0f}" for one in cells]
            rows.append([*lead, term, *shown])
    print_table(["Case", "Selected %: alike / departing", "Term", *names], rows, 3)


def _pairs(table: pd.DataFrame) -> Iterable[tuple[str, list[pd.DataFrame]]]:
    for case in dict.fromkeys(table.case.str.rpartition("/")[0]):
        parts = [table[table.case == f"{case}/{exchange}"] for exchange in EXCHANGES]
        if all(map(len, parts)):
            yield case, parts


def _statuses(records: list[dict], case: str) -> np.ndarray:
    """(data sets, sources), the smallest source first."""
    return np.array([r["statuses"] for r in records if r["case"] == case and "statuses" in r])


def _slashed(figures: Iterable[float]) -> str:
    return " / ".join(f"{round(figure, 1) + 0.0:.1f}" for figure in figures)


BRIEF = {
    "table-1": beside_the_paper,
    "table-2": beside_the_paper,
    "scenarios": by_exchange,
    "small-sources": by_exchange,
    "small-targets": small_targets,
    "outcomes": outcomes,
    "departures": departures,
}
