"""The private exchange by files, over Flower, on a neutral hub and under review."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import Context, RecordDict
from flwr.clientapp import ClientApp
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow
from helpers import assert_same, keys, of, patients, row, sites, study, write_toml
from private_networks import PRIVATE, set_policy, write_private_consortium

import flower_tfl as tfl
from flower_tfl import clients
from flower_tfl.clients.source import budget_of
from flower_tfl.runtime.flower_internals.local_grid import InProcessGrid
from flower_tfl.runtime.flower_internals.processes import task_identity
from flower_tfl.strategies import LegacyTargetedFederated, TargetedFederated
from flower_tfl.strategies.server_app import run_job

SOURCES = ["north", "south"]


@pytest.fixture
def files(cli, tmp_path):
    with task_identity():
        yield write_private_consortium(tmp_path)[1]


def paid(files):
    return [len(budget_of(tfl.Site.load(path)).charges) for path in files.values()]


def grid_of(files):
    config = {name: {"tfl-site": str(p), "tfl-results": "results"} for name, p in files.items()}
    return InProcessGrid(dict.fromkeys(files, clients.app), config)


def over_flower(files):
    strategy = TargetedFederated(
        tfl.Study.load("study.toml"), tfl.Site.load(files["home"]), sources=SOURCES
    )
    strategy.start(grid_of(files))
    return strategy.result


def on_a_neutral_hub(files):
    grid = grid_of(files)
    TargetedFederated(tfl.Study.load("study.toml"), "home", sources=SOURCES).start(grid)
    return grid


def test_every_route_sends_the_messages_that_were_drawn_once(cli, files):
    assert cli("request", "study.toml", files["home"], "--out", "request.json").status == 0
    for name in SOURCES:
        steps = ("request.json", files[name], "--out", f"{name}.json", "--yes")
        assert cli("respond", *steps).status == 0
    steps = ("request.json", files["home"], "north.json", "south.json", "--out", "out")
    assert cli("combine", *steps, "--no-report").status == 0
    first = tfl.Result.load("out")
    assert list(first.sites().epsilon) == [2, 2, 2]

    assert_same(over_flower(files), first)
    on_a_neutral_hub(files)
    assert_same(tfl.Result.load(next(Path("results").iterdir())), first)

    job = {"study": "study.toml", "sources": SOURCES, "out": "job", "report": False}
    job |= {"target": "home/site.toml", "connect_timeout": 0.01}
    run_job(grid_of({"north": files["north"]}), write_toml(Path("job.toml"), job))
    run_job(grid_of(files), write_toml(Path("job.toml"), job | {"resume": True}))
    assert_same(tfl.Result.load("job"), first)

    def legacy(path):
        return ClientApp(client_fn=lambda context: clients.LegacyClient(path).to_client())

    plan, home = tfl.Study.load("study.toml"), tfl.Site.load(files["home"])
    strategy = LegacyTargetedFederated(plan, home, sources=SOURCES)
    context = LegacyContext(Context(1, 1, {}, RecordDict(), {}), ServerConfig(1), strategy)
    DefaultWorkflow()(InProcessGrid({name: legacy(files[name]) for name in SOURCES}), context)
    assert_same(strategy.result, first)
    assert paid(files) == [1, 1, 1]
    assert "The ε that it cost: 2" in cli("inspect", "north.json").out


def test_a_neutral_hub_hears_the_same_however_the_analysis_went(files):
    well = on_a_neutral_hub(files).transfers
    patients(0)[:2].to_csv(files["home"].with_name("data.csv"), index=False)
    badly = on_a_neutral_hub(files).transfers
    assert [(one.site, len(one.payload)) for one in well] == [
        (one.site, len(one.payload)) for one in badly
    ]
    assert b"ConfigRecord" not in badly[-1].payload
    assert "not combined" in files["home"].with_suffix(".audit.jsonl").read_text()


def test_rehearsals_and_checks_spend_nothing(cli, files):
    assert cli("run", "study.toml", *files.values(), "--out", "out", "--no-report").status == 0
    checked = cli("check", "study.toml", files["north"])
    assert checked.status == 0 and "ε = 0 of its budget of 4" in checked.out
    assert paid(files) == [0, 0, 0]
    set_policy(files["north"], epsilon_budget=1)
    assert cli("check", "study.toml", files["north"]).status == 2


def review(cli, file, *flags):
    return cli("site", "review", file, cli("site", "review", file).out.split()[0], *flags)


@pytest.mark.parametrize(
    ("flags", "status", "cost"),
    [
        (["--reject"], "declined", 0),
        (["--approve"], "selected", 1),
        (["--draw", "--reject"], "declined", 1),
        (["--draw", "--approve"], "selected", 1),
    ],
)
def test_under_review_nothing_is_drawn_before_a_person_says(cli, files, flags, status, cost):
    set_policy(files["north"], review=True)
    assert row(over_flower(files), "north").status == "pending" and paid(files) == [1, 0, 1]
    assert "Refusing now costs nothing" in " ".join(review(cli, files["north"]).out.split())
    for flag in flags:
        assert review(cli, files["north"], flag).status == 0
    for _ in range(2):
        assert row(over_flower(files), "north").status == status
    assert paid(files) == [1, cost, 1]


def test_a_neutral_hubs_target_under_review(cli, files):
    set_policy(files["home"], review=True)
    with pytest.raises(tfl.AnalysisError, match="until a person there approves"):
        on_a_neutral_hub(files)
    assert paid(files) == [0, 0, 0] and review(cli, files["home"], "--approve").status == 0
    on_a_neutral_hub(files)
    assert paid(files) == [1, 1, 1] and list(Path("results").iterdir())


def test_precision_shows_the_widths_that_a_run_gives(cli, files):
    steps = ("precision", "study.toml", *files.values(), "--draws", 1, "--seed", 3)
    shown = cli(*steps, "--epsilon", 2, "--epsilon", 0.5).out
    widths = {
        label: float(re.search(rf"{label}\s+([\d.]+)", shown)[1])
        for label in ("No noise", "ε = 2", "ε = 0.5", "The target alone")
    }
    result = tfl.simulate(study(**PRIVATE), *sites(), seed=3, target_name="home")
    width = of(result, "fed_adaptive", "conf_high") - of(result, "fed_adaptive", "conf_low")
    assert widths["ε = 2"] == pytest.approx(width["a"], abs=0.006)
    assert widths["No noise"] < widths["ε = 0.5"] and paid(files) == [0, 0, 0]
    assert (
        cli("precision", "study.toml", files["home"], "--stand-in", 900, "--draws", 1).status == 0
    )


def test_init_drafts_no_cap_from_the_data(cli):
    patients(0).to_csv("data.csv", index=False)
    steps = ("--outcome", "y", "--treatment", "a", "--modifiers", "sex", "--epsilon", 1)
    assert cli("init", "data.csv", *steps).status == 0
    text, ages = Path("study.toml").read_text(), patients(0).age
    assert f"{ages.max():g}" not in text and f"{ages.min():g}" not in text
    assert "finite [caps] for 'age'" in cli("check", "study.toml").err
    drafted = tomllib.loads(text)
    drafted["caps"]["age"] = [18, 110]
    assert cli("check", write_toml(Path("study.toml"), drafted), "data.csv").status == 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"epsilon": None}, "needs the key 'epsilon'"),
        ({"exchange": "summary"}, "key 'epsilon' is for"),
        ({"caps": {"age": [18, np.inf], "ckd": [0, 1]}}, "finite [caps] for 'age'"),
        ({"family": "count"}, "finite [caps] for 'y'"),
        ({"estimators": ["fed_bs"]}, "cannot give 'fed_bs'"),
        ({"family": "survival", "time": "t", "horizon": 1}, "does not support 'time'"),
        ({"sample_weights": "w"}, "does not support 'sample_weights'"),
        ({"missing_outcome": "weight"}, "does not support 'missing_outcome'"),
        ({"missing_covariates": "indicator"}, "does not support 'missing_covariates'"),
    ],
)
def test_what_is_not_proved_is_refused_when_the_study_is_read(change, words):
    with pytest.raises(tfl.InputError, match=re.escape(words)):
        tfl.Study(**keys(**PRIVATE | change))


def test_the_approval_page_gives_five_answers_before_any_table(cli, files):
    cli("request", "study.toml", files["home"], "--out", "request.json")
    set_policy(files["north"], exchanges=["private", "summary"])
    cli("respond", "request.json", files["north"], "--out", "r.json", "--yes", "--page", "p.html")
    top = Path("p.html").read_text().partition("<table")[0]
    headings = ["Who asks", "What is asked", "What leaves", "What was checked", "What is spent"]
    assert re.findall(r"<h2>(.*?)</h2>", top)[:5] == headings
    for words in ("ε = 2 of its budget of 4", "Each row is taken as one", "outside the guarantee"):
        assert words in top


def test_the_sources_of_a_rehearsal_differ_by_seed_and_not_by_row_order():
    target, sources = sites()
    shuffled = {name: rows.sample(frac=1, random_state=0) for name, rows in sources.items()}
    first, again, other = (
        tfl.simulate(study(**PRIVATE), target, given, seed=seed)
        for given, seed in ((sources, 0), (shuffled, 0), (sources, 1))
    )
    pd.testing.assert_frame_equal(first.tidy(), again.tidy())
    assert not np.allclose(of(first, "fed_adaptive"), of(other, "fed_adaptive"))
    assert "differentially private (ε = 2" in " ".join(first.summary().split())
