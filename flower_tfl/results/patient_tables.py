"""The flow of patients and the baseline table of every site that gave them, as data frames."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from flower_tfl.estimation.findings.records import Balance, Characteristic, Findings, SiteRecord
from flower_tfl.study.design import MISSING

BASELINE = ["site", "arm", "variable", "level", "n", "mean", "sd", "share", "arm_n"]
BALANCE = ["smd_before", "smd_after"]


def described_sites(findings: Findings) -> list[SiteRecord]:
    """The target, with its own tables in the same place as a source's; and those that sent any."""
    about, (target, *sources) = findings.diagnostics, findings.sites
    own = target.but(arm_rows=about.arm_rows, baseline=about.baseline, balance=about.balance)
    described = [own, *(site for site in sources if site.arm_rows)]
    return [_with_rows_for_the_missing(site, findings) for site in described]


def _with_rows_for_the_missing(site: SiteRecord, findings: Findings) -> SiteRecord:
    """An amount that some patients lack is followed by a row for them, as a factor's levels are."""
    rows = []
    for row in site.baseline:
        rows.append(row)
        if row.missing:
            unknown = [None] * len(row.missing) if findings.study.sample_weights else []
            counted = Characteristic(column=row.column, level=MISSING, counts=row.missing)
            rows.append(counted.but(weighted_shares=unknown))
    return site.but(baseline=rows)


def with_a_value(site: SiteRecord, row: Characteristic, arm: int) -> int | None:
    """How many of an arm's patients an amount's mean rests on; None if that is withheld."""
    total = site.arm_rows[arm]
    missing = row.missing[arm] if row.missing else 0
    return None if total is None or missing is None else total - missing


def flow(findings: Findings) -> pd.DataFrame:
    rows = [(site.name, *step) for site in findings.sites for step in site.flow.items()]
    return pd.DataFrame(rows, columns=["site", "step", "n"]).astype({"n": "Int64"})


def baseline(findings: Findings) -> pd.DataFrame:
    rows = [row for site in described_sites(findings) for row in _rows(findings, site)]
    kinds = dict.fromkeys(["mean", "sd", "share", *BALANCE], "float")
    table = pd.DataFrame(rows, columns=BASELINE + BALANCE)
    return table.astype(kinds | dict.fromkeys(["n", "arm_n"], "Int64"))


def _rows(findings: Findings, site: SiteRecord) -> Iterator[dict[str, Any]]:
    arms = findings.analysis.arms
    if site.status == "target" and findings.study.target_data == "covariates":
        arms = ("all",)
    for row in site.baseline:
        smd = balance_of(site, row)
        for index, (arm, total) in enumerate(zip(arms, site.arm_rows, strict=False)):
            found: dict[str, Any] = {
                "site": site.name,
                "arm": arm,
                "variable": row.column,
                "arm_n": total,
            }
            found |= dict(zip(BALANCE, (smd.before, smd.after), strict=True)) if smd else {}
            if row.level is not None:
                yield found | {
                    "level": row.level,
                    "n": row.counts[index],
                    "share": shares(site, row)[index],
                }
                continue
            is_outcome = row.column == findings.study.outcome
            has_gaps = site.tallies.get("unseen" if is_outcome else f"missing:{row.column}", 0) != 0
            mean, sd = (
                (row.means[index], row.sds[index]) if row.means and total != 0 else (math.nan,) * 2
            )
            is_uncounted = has_gaps and not row.missing  # as before version 0.4
            n = None if is_uncounted else with_a_value(site, row, index)
            yield found | {"level": "", "n": n, "mean": mean, "sd": sd}


def shares(site: SiteRecord, row: Characteristic) -> list[float | None]:
    """Of each arm's patients who have a level, by their sample weights if they have any."""
    return row.weighted_shares or [
        count / total if count is not None and total else None
        for count, total in zip(row.counts, site.arm_rows, strict=True)
    ]


def balance_of(site: SiteRecord, row: Characteristic) -> Balance | None:
    """A reference level has none. That of a 0/1 column stands with its 1."""
    own = (one for one in site.balance if one.column == row.column)
    is_plain = row.level in (None, "1")
    return next(
        (
            one
            for one in own
            if one.term.endswith(f"[{row.level}]") or (is_plain and not one.term.endswith("]"))
        ),
        None,
    )
