"""What the simulations run: a scenario of `flower_tfl.scenarios`, and what is changed in it."""

from dataclasses import dataclass, field, replace

import flower_tfl as tfl
from flower_tfl import scenarios

EXCHANGES = ("replicates", "summary")
SIX, THREE = {"sources": 6}, {"sources": 3}
IGNORED = {
    "censoring": {"models": {"outcome": "trt * (x1 + x2 + x3 + x4)"}},
    "missing-outcome": {"missing_outcome": None, "missing": "drop", "models": {}},
}
"""Studies that take no account of whom censoring, or a missing outcome, befalls."""


@dataclass(frozen=True)
class Case:
    """`options` change the scenario, and `keys` the study. `source_rows` cuts the sources."""

    scenario: str
    data_sets: int
    options: dict = field(default_factory=dict)
    keys: dict = field(default_factory=dict)
    source_rows: int | None = None

    def draw(self, number: int) -> scenarios.Draw:
        scenario = replace(scenarios._SCENARIOS[self.scenario], **self.options)
        draw = scenarios._draw(self.scenario, scenario, number, 250)
        return replace(
            draw,
            study=tfl.Study(**draw.study.model_dump() | self.keys),
            sources={name: rows[: self.source_rows] for name, rows in draw.sources.items()},
        )


def both(cases: dict[str, Case]) -> dict[str, Case]:
    return {
        f"{name}/{exchange}": replace(case, keys=case.keys | {"exchange": exchange})
        for name, case in cases.items()
        for exchange in EXCHANGES
    }


def small_targets(family: str) -> dict[str, Case]:
    options, count = SIX | {"family": family}, 300
    return {
        f"{family}/40 rows": Case("effects", count, options | {"target_rows": 40}),
        f"{family}/covariates": Case("effects", count, options, {"target_data": "covariates"}),
        f"{family}/controls": Case("effects", count, options | {"target_treats": False}),
    }


KINDS_OF_DATA = ("count", "continuous", "clustered")
HARDER = ("practice", "baselines", "effects", "half-shifted", "all-shifted")
OUTCOMES = (
    *("survival", "censoring", "competing", "rmst", "rate", "missing-outcome"),
    *("missing-covariates", "risk-ratio", "risk-difference", "weighted", "three-arms"),
)
SETTINGS = ("setting-1", "setting-2", "setting-3")

GROUPS = {
    "table-1": {
        **{f"{name}/300": Case(name, 500) for name in SETTINGS},
        **{f"{name}/100": Case(name, 500, {"target_rows": 100}) for name in SETTINGS},
        "setting-1/100/50-sources": Case("setting-1", 500, {"target_rows": 100, "sources": 50}),
    },
    "table-2": both({"table-2": Case("table-2", 150)}),
    "scenarios": both({name: Case(name, 200, SIX) for name in SETTINGS + HARDER + KINDS_OF_DATA}),
    "small-sources": both(
        {
            f"{name}/150": Case(name, 200, SIX, source_rows=150)
            for name in ("setting-1", "setting-3", "effects", *KINDS_OF_DATA)
        }
    ),
    "small-targets": both(
        {
            **small_targets("binary"),
            "binary/rare": Case("effects", 300, SIX | {"intercept": -3.8}),
            "all-shifted/bias 0.5": Case("all-shifted", 300, SIX, {"shared_bias": 0.5}),
            **small_targets("count"),
            **small_targets("continuous"),
        }
    ),
    "outcomes": both({name: Case(name, 200, THREE, source_rows=700) for name in OUTCOMES})
    | {
        f"{name}/ignored": Case(name, 200, THREE, IGNORED[name] | {"exchange": "summary"}, 700)
        for name in IGNORED
    },
    "departures": {name: Case(name, 200) for name in scenarios.NAMES if "departure" in name},
}
CASES = {name: case for group in GROUPS.values() for name, case in group.items()}
