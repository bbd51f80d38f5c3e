"""A site that holds its replies for a person."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path

import pytest
from helpers import assert_same, row, sites, with_own_secrets, write_consortium, write_toml

import flower_tfl as tfl
from flower_tfl import clients
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.files import read_reply, read_request
from flower_tfl.results.report.message_text import describe
from flower_tfl.runtime.flower_internals.local_grid import InProcessGrid
from flower_tfl.runtime.flower_internals.processes import task_identity
from flower_tfl.strategies import TargetedFederated

NORTH = Path("north/site.toml")


def set_policy(name="north", **policy):
    write_toml(Path(name, "site.toml"), {"name": name, "data": "data.csv", "policy": policy})


def audit(name="north"):
    return [json.loads(line) for line in Path(name, "site.audit.jsonl").read_text().splitlines()]


def drop_last_row():
    data = Path("north/data.csv")
    data.write_text("".join(data.read_text().splitlines(keepends=True)[:-1]))


@dataclass
class Network:
    cli: object
    files: dict

    def ask(self, target=None):
        config = {n: {"tfl-site": str(p), "tfl-results": "results"} for n, p in self.files.items()}
        with task_identity():
            self.grid = InProcessGrid(dict.fromkeys(self.files, clients.app), config)
            own, plan = target or tfl.Site.load(self.files["home"]), tfl.Study.load("study.toml")
            strategy = TargetedFederated(plan, own, sources=["north", "south"], messages="m")
            strategy.start(self.grid)
        return None if target else strategy.result

    def north(self):
        return row(self.ask(), "north")

    def held(self, site=NORTH):
        (line,) = self.cli("site", "review", site).out.splitlines()
        return line.split()[:2]

    def decide(self, flag, site=NORTH):
        assert self.cli("site", "review", site, self.held(site)[0], flag).status == 0


@pytest.fixture
def network(cli, tmp_path):
    _, files = write_consortium(tmp_path, replicates=10)
    set_policy(review=True)
    return Network(cli, files)


def test_exactly_what_was_shown_and_approved_leaves(network, cli, tmp_path):
    assert cli("site", "review", NORTH).out == "Nothing is held for review.\n"
    with pytest.warns(tfl.TFLWarning, match="1 of 2 sources awaited review"):
        result = network.ask()
    assert row(result, "north").status == "pending" and "1 pending" in result.summary()
    result.save("out")
    assert row(tfl.Result.load("out"), "north").status == "pending"
    (sent,) = (one for one in network.grid.transfers if one.is_reply and one.site == "north")
    assert b"NUMPY" not in sent.payload and b"augmentation" not in sent.payload

    id, state = network.held()
    shown = cli("site", "review", NORTH, id, "--page", "page.html").out
    assert state == "waiting" and "target 'home'" in shown and id in Path("page.html").read_text()
    drop_last_row()
    assert network.north().status == "pending" and network.held() == [id, "waiting"]
    network.decide("--approve")
    result = network.ask()
    (saved,) = tmp_path.glob("m/*/reply-north*")
    assert describe(read_reply(saved)).splitlines()[1] in shown and row(result, "north").n == 400

    lines = audit()
    assert [one["decision"] for one in lines] == [
        *("held", "pending", "pending", "approved", "answered")
    ]
    assert lines[0]["held"] == lines[3]["held"] == lines[4]["sent"] and not lines[0]["sent"]
    assert Path("north", lines[4]["sent"]).read_text() == saved.read_text()
    assert re.fullmatch(f"{id}, by the account .+", lines[3]["detail"])
    sites()[1]["north"].to_csv("north/data.csv", index=False)
    set_policy()
    Path("north/site.review").rename("elsewhere")
    assert_same(result, with_own_secrets("study.toml", network.files))


def test_an_approval_covers_the_same_reply_again_and_no_other(network):
    network.ask()
    network.decide("--approve")
    assert [network.north().n for _ in range(2)] == [400, 400]
    assert network.held()[1] == "released"
    drop_last_row()
    assert network.north().status == "pending" and network.held()[1] == "waiting"


def test_a_rejection_stands_until_the_data_change(network, cli):
    network.ask()
    id, _ = network.held()
    network.decide("--approve")
    network.decide("--reject")
    set_policy(review=False)
    north = network.north()
    assert (north.status, north.reason_code) == ("declined", "review_rejected")
    drop_last_row()
    assert network.north().status == "pending"
    ran = cli("site", "review", NORTH, id, "--approve")
    assert ran.status == 2 and "may have replaced it" in ran.err


def test_a_stricter_policy_overrides_an_approval(network):
    network.ask()
    network.decide("--approve")
    set_policy(review=True, approved_studies=[])
    assert network.north().status == "pending"
    network.decide("--approve")
    assert network.north().reason_code == "study_not_approved"


def test_an_edited_reply_does_not_leave(network, cli):
    network.ask()
    network.decide("--approve")
    (file,) = Path("north/site.review").glob("*.held")
    file.write_text(file.read_text().replace(r"\"400\"", r"\"900\""))
    assert network.north().status == "failed"
    assert "Delete it" in cli("site", "review", NORTH).err
    file.unlink()
    assert network.north().status == "pending"


def test_a_decision_that_cannot_be_logged_is_not_made(network, cli):
    network.ask()
    Path("north/site.audit.jsonl").unlink()
    Path("north/site.audit.jsonl").mkdir()
    assert cli("site", "review", NORTH, network.held()[0], "--approve").status == 2
    assert network.held()[1] == "waiting"


def test_only_the_nodes_own_account_decides(network, cli, monkeypatch):
    network.ask()
    own = os.geteuid()
    monkeypatch.setattr(os, "geteuid", lambda: own + 1)
    assert f"sudo -u '#{own}'" in cli("site", "review", NORTH, network.held()[0], "--approve").err
    assert network.held()[1] == "waiting"
    monkeypatch.setattr(os, "geteuid", lambda: own)
    monkeypatch.setenv("SUDO_USER", "officer")
    network.decide("--approve")
    assert audit()[-1]["detail"].endswith("through sudo from 'officer'")


def test_the_legacy_client_holds_too_and_the_first_release_can_read_its_notice(network, cli):
    cli("request", "study.toml", "home/site.toml", "--out", "request.json")
    config = {flower_records.REQUEST: read_request(Path("request.json")).encoded}
    arrays, _, metrics = clients.LegacyClient(NORTH).fit([], config)
    assert not arrays and flower_records.join_reply(metrics, {}).content.status == "pending"
    assert b"study_not_approved" in metrics[flower_records.REPLY]


def test_a_neutral_hubs_target_holds_its_request(network):
    set_policy("home", review=True)
    with pytest.raises(tfl.AnalysisError, match="target 'home': It holds its message"):
        network.ask("home")
    assert not Path("m").exists()
    network.decide("--approve", "home/site.toml")
    network.ask("home")
    (folder,) = Path("results").iterdir()
    assert list(tfl.Result.load(folder).sites().status) == ["target", "pending", "selected"]


def test_a_rehearsal_holds_nothing(network):
    result = tfl.simulate("study.toml", "home/site.toml", {"north": NORTH})
    assert row(result, "north").n == 400 and not Path("north/site.review").exists()
