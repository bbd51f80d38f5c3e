"""A site asks for the memory that it will use, and a large source uses little beside its table."""

import sys
import tracemalloc

import numpy as np
import pytest
from helpers import patients, study

import flower_tfl as tfl
from flower_tfl import memory, progress, scenarios
from flower_tfl.clients.holding import ask
from flower_tfl.clients.source import draft_reply
from flower_tfl.data.inspection import load_table
from flower_tfl.data.readers import text_files
from flower_tfl.round.combine import combine
from flower_tfl.runtime.simulation.given_sites import gather_sites

ROWS = 24_000
WAYS = {
    "replicates": {},
    "summary": {"exchange": "summary"},
    "penalised": {"exchange": "summary", "adjustment": "penalised"},
}
KINDS = [
    "setting-1",
    "censoring",
    "missing-outcome",
    "missing-covariates",
    "clustered",
    "three-arms",
]


@pytest.fixture
def scaled_down(monkeypatch):
    """Chunks and blocks as small beside ROWS as they are beside a large site."""
    small = {"CHUNKED_CELLS": ROWS, "LONG": 5000, "CHUNK_ROWS": 150, "TILE_CELLS": 6000}
    small |= {"PAIR_CELLS": 10_000, "KEPT_CELLS": 0, "BLOCK_CELLS": 6 * ROWS}
    small["keep_heap"] = lambda: None
    for name, module in list(sys.modules.items()):
        for key in small.keys() & vars(module) if name.startswith("flower_tfl.") else ():
            monkeypatch.setattr(module, key, small[key])


def peak_and_asked(work, monkeypatch):
    """In numbers for each row."""
    asked = []

    def require(more, *_):
        asked.append(tracemalloc.get_traced_memory()[0] + more)

    monkeypatch.setattr(memory, "require", require)
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 8 / ROWS, max(asked, default=0) / 8 / ROWS
    finally:
        tracemalloc.stop()


def large_and_small(name, exchange):
    scenario = name if name in scenarios.NAMES else "setting-1"
    draw = scenarios.generate(scenario, 0, target_rows=ROWS, sources=1, replicates=12)
    plan = tfl.Study(**draw.study.model_dump() | WAYS[exchange])
    large, small = draw.target, draw.sources["source01"]
    large = large.round({plan.time: 0}) if plan.time else large  # whole days
    large = large.assign(y=large.y * large.x3) if name == "separated" else large
    small = small.assign(x3=0) if name == "lost level" else small
    small = small.assign(x2=small.x2 + 30) if name == "no overlap" else small
    rare = np.arange(ROWS) < 2
    large = large.assign(x3=rare * 1) if name == "thin level" else large
    if name == "thin cell":
        plan = tfl.Study(**plan.model_dump() | {"modifiers": ["x3"], "models": {}})
        large = large.assign(x3=rare * 1)
    return plan, *gather_sites(plan, [("large", large), ("small", small)], 0, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "exchange"),
    [(name, "summary") for name in (*KINDS, "separated", "lost level", "no overlap")]
    + [(name, "penalised") for name in (*KINDS, "thin cell", "thin level")]
    + [(name, "replicates") for name in ("censoring", "three-arms", "separated")],
)
def test_a_source_asks_for_what_it_uses(name, exchange, scaled_down, monkeypatch):
    plan, large, small = large_and_small(name, exchange)
    request, drafts = ask(small, plan).request, []
    peak, asked = peak_and_asked(
        lambda: drafts.append(draft_reply(large, lambda: request)), monkeypatch
    )
    assert drafts[0].decision == ("declined" if name == "no overlap" else "answered")
    assert peak <= asked and (name == "no overlap" or asked < 2 * peak)
    # Beside a table of 10 million rows and 23 columns, 4 GiB holds 27 numbers for each row.
    assert exchange == "replicates" or name == "thin cell" or peak < 27  # which copies the table


@pytest.mark.slow
@pytest.mark.parametrize("exchange", ["summary", "penalised"])
@pytest.mark.parametrize("name", ["setting-1", "three-arms"])
def test_so_does_a_target(name, exchange, scaled_down, monkeypatch):
    plan, large, small = large_and_small(name, exchange)

    def work():
        target = ask(large, plan)
        combine(target, [draft_reply(small, lambda: target.request).reply])

    peak, asked = peak_and_asked(work, monkeypatch)
    assert peak <= asked < 2 * peak


@pytest.mark.slow
def test_dropping_rows_does_not_hold_the_table_twice(tmp_path, monkeypatch):
    names, random = [f"x{j}" for j in range(20)], np.random.default_rng(0)
    frame = patients(0, ROWS).assign(**{name: random.normal(size=ROWS).round(3) for name in names})
    frame.loc[5, "x3"] = -99
    frame.to_csv(path := tmp_path / "north.csv", index=False)
    plan = study(
        covariates=["sex", *names],
        missing="drop",
        missing_values=["-99"],
        levels={"sex": ["F", "M"]},
    )
    monkeypatch.setattr(text_files, "LARGE", 20_000)
    monkeypatch.setattr("flower_tfl.data.readers.plain_blocks.BLOCK_BYTES", 20_000)
    assert load_table(plan, path, "north").dropped == 1
    peak, _ = peak_and_asked(lambda: load_table(plan, path, "north"), monkeypatch)
    assert peak < 1.7 * len(plan.columns)


def test_a_large_source_shows_each_stage_and_each_pass(scaled_down, monkeypatch, capsys):
    plan, large, small = large_and_small("setting-1", "summary")
    request = ask(small, plan).request
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    assert draft_reply(large, lambda: request).decision == "answered"
    shown = capsys.readouterr().err
    assert "Fitting large (models), step 3 of 4, rows in this pass: 12,000 of 24,000" in shown
    assert all(f"step {step} of 4, rows" in shown for step in range(1, 5))
