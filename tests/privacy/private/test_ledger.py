"""A private message is drawn once and paid for, whatever happens to the site."""

import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import patients, study, write_site
from private_networks import OPTED_IN, PRIVATE, set_policy

import flower_tfl as tfl
from flower_tfl.clients.holding import ask_privately, respond
from flower_tfl.clients.source import budget_of
from flower_tfl.privacy.private import ledger
from flower_tfl.protocol.files import read_reply, to_text
from flower_tfl.protocol.messages import Answer
from flower_tfl.runtime.simulation.given_sites import gather_sites


def request(seed=0, **more):
    """Each seed makes another request for the same study."""
    plan = study(**PRIVATE | more)
    return ask_privately(
        gather_sites(plan, [("home", patients(0).assign(ward=lambda f: f.index))], seed, None)[0],
        plan,
    )


def ask(file, seed=0, **more):
    asked = request(seed, **more)
    return respond(tfl.Site.load(file), lambda: asked)


def outcome(file, seed=0, **more):
    content = ask(file, seed, **more).content
    return "answered" if isinstance(content, Answer) else content.code


def charges(file):
    return budget_of(tfl.Site.load(file)).charges


@pytest.fixture
def north(tmp_path):
    return write_site(tmp_path, "north", patients(1), policy=OPTED_IN)


def test_a_site_must_opt_in(tmp_path):
    file = write_site(tmp_path, "north", patients(1))
    assert outcome(file) == "exchange_not_allowed" and not charges(file)


def test_a_budget_of_four_allows_three_studies_at_two(north, cli):
    assert [outcome(north, seed) for seed in range(4)] == ["answered"] * 3 + ["over_budget"]
    shown = cli("site", "budget", north).out
    assert "ε = 3.66 of its budget of 4" in shown and "3 private messages" in shown
    most = budget_of(tfl.Site.load(north)).most_affordable
    assert f"up to ε = {most:g}" in shown
    assert outcome(north, epsilon=most + 0.01) == "over_budget"
    assert outcome(north, epsilon=most) == "answered"


def test_or_one_at_four(north):
    assert outcome(north, epsilon=4.01) == "over_budget"
    assert outcome(north, epsilon=4) == "answered"
    assert outcome(north, epsilon=0.01) == "over_budget"


def test_the_same_request_gets_the_same_reply_free_whatever_the_data_become(north):
    first = to_text(ask(north))
    patients(1)[:-1].to_csv(north.with_name("data.csv"), index=False)
    assert to_text(ask(north)) == first
    assert outcome(north, 1) == "answered", "one patient fewer is no reason to hold a reply"
    north.with_name("data.csv").unlink()
    assert to_text(ask(north)) == first and len(charges(north)) == 2
    assert not list(north.with_suffix(".sent").glob("*.json"))
    set_policy(north, allowed_columns=["y"])
    assert outcome(north) == "column_not_allowed"


def test_a_target_pays_once_for_its_request(north):
    site, plan = tfl.Site.load(north), study(**PRIVATE)
    first = ask_privately(site, plan)
    relabelled = study(**PRIVATE | {"labels": {"y": "death"}})
    assert to_text(ask_privately(site, relabelled)) == to_text(first) and len(charges(north)) == 1


@pytest.mark.parametrize("rows", [patients(1)[:0], patients(1)[:1], patients(1).assign(age="?")])
def test_a_table_with_next_to_nothing_in_it_is_answered(tmp_path, rows):
    assert outcome(write_site(tmp_path, "north", rows, policy=OPTED_IN)) == "answered"


def test_only_the_site_says_who_a_patient_is(tmp_path):
    rows = patients(1).assign(mrn=lambda f: f.index // 2, ward=lambda f: f.index)
    file = write_site(tmp_path, "north", rows, policy=OPTED_IN | {"patient_id": "mrn"})
    assert outcome(file, bootstrap={"cluster": "ward"}) == "cluster_not_patient"
    assert outcome(file) == "answered"
    set_policy(file, share_outcome_model=False)
    assert outcome(file) == "needs_outcome_model"


def cheapen(file):
    content = json.loads(file.read_text())
    content["charges"][0]["rho"] = 0
    file.write_text(json.dumps(content))


DAMAGE = {
    "deleted": lambda file, older: file.unlink(),
    "deleted with its checksum": lambda file, older: [
        one.unlink() for one in file.parent.glob("*.ledger*")
    ],
    "deleted with the log": lambda file, older: [
        one.unlink() for one in (file, file.with_suffix(".audit.jsonl"))
    ],
    "empty": lambda file, older: file.write_text(""),
    "an empty record": lambda file, older: file.write_text("{}"),
    "cut short": lambda file, older: file.write_bytes(file.read_bytes()[:-40]),
    "not text": lambda file, older: file.write_bytes(b"\xff\x00"),
    "edited": lambda file, older: cheapen(file),
    "an old backup": lambda file, older: shutil.copy(older / file.name, file),
    "an old backup of both": lambda file, older: [
        shutil.copy(one, file.parent) for one in older.glob("*.ledger*")
    ],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_ledger_that_is_not_whole_is_a_refusal_until_it_is_restored(north, cli, damage):
    ask(north, 0)
    older = shutil.copytree(north.parent, Path("older"))
    ask(north, 1)
    latest = (file := north.with_suffix(".ledger")).read_bytes()
    DAMAGE[damage](file, older)
    assert [outcome(north, seed) for seed in (0, 2)] == ["ledger_unusable"] * 2
    ran = cli("site", "budget", north)
    assert ran.status == 2 and "Restore the latest one from a backup" in ran.err
    file.write_bytes(latest)
    assert [outcome(north, seed) for seed in (2, 3)] == ["answered", "over_budget"]


class Crash(BaseException):
    pass


@pytest.mark.parametrize("writes", [0, 1, 2])
def test_a_crash_leaves_a_reply_paid_for_and_either_unseen_or_stored(north, monkeypatch, writes):
    write, done = ledger.write_file, []

    def failing(*given, **more):
        if len(done) < writes:
            done.append(write(*given, **more))
        if len(done) == writes:
            raise Crash

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(ledger, "write_file", failing)
        ask(north)
    before = charges(north)
    assert len(before) == 1 and bool(before[0].message) == (writes > 0)
    assert not list(north.parent.glob("site.audit/reply*"))
    text = to_text(ask(north))
    assert [one.message for one in charges(north)] == ([text] if writes else ["", text])
    assert before[0].message == (text if writes else "")


@pytest.mark.usefixtures("fallbacks")
def test_a_failure_after_the_draw_is_paid_for(north, monkeypatch):
    monkeypatch.setattr("flower_tfl.round.source.private_answer", lambda *_: 1 / 0)
    assert outcome(north) == "internal_error" and len(charges(north)) == 1


def test_site_files_about_the_same_patients_share_one_budget(tmp_path):
    (tmp_path / "records").mkdir()
    one, other = (
        write_site(tmp_path, name, patients(1), policy=OPTED_IN, records="../records")
        for name in ("north", "north-east")
    )
    assert outcome(one, epsilon=3) == "answered" and outcome(other, epsilon=3) == "over_budget"
    (tmp_path / "records" / "shared.ledger").unlink()
    assert outcome(other) == "ledger_unusable"


def test_moving_the_records_gives_no_fresh_budget(north):
    ask(north)
    (north.parent / "new").mkdir()
    north.write_text('records = "new"\n' + north.read_text())
    assert outcome(north, 1) == "ledger_unusable"


@pytest.mark.slow
def test_several_processes_at_once_cannot_overspend(north, tmp_path):
    runs = []
    for number, seed in enumerate([0, 0, 1, 1]):
        (asked := tmp_path / f"request-{number}.json").write_text(to_text(request(seed, epsilon=3)))
        steps = ["respond", asked, north, "--yes", "--out", tmp_path / f"reply-{number}.json"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        runs.append(subprocess.Popen([sys.executable, "-m", "flower_tfl", *steps], **quiet))
    assert [one.wait(120) for one in runs] == [0] * 4
    replies = map(read_reply, tmp_path.glob("reply-*.json"))
    answers = [to_text(one) for one in replies if isinstance(one.content, Answer)]
    assert answers == [charges(north)[0].message] * 2 and len(charges(north)) == 1


@pytest.mark.parametrize(("typed", "paid"), [("n\n", 0), ("y\nn\n", 1)])
def test_a_person_can_refuse_before_the_draw_and_after_it(north, cli, monkeypatch, typed, paid):
    Path("request.json").write_text(to_text(request()))
    monkeypatch.setattr(sys, "stdin", io.StringIO(typed))
    steps = ("respond", "request.json", north, "--out", "reply.json")
    ran = cli(*steps)
    assert ran.status == 3 and "Refusing now costs nothing" in " ".join(ran.out.split())
    assert len(before := charges(north)) == paid and not Path("reply.json").exists()
    assert cli(*steps, "--yes").status == 0 and len(charges(north)) == 1
    assert not paid or before[0].message == Path("reply.json").read_text()


def test_without_opendp_the_site_is_told_how_to_install_it(north, cli, monkeypatch):
    Path("request.json").write_text(to_text(request()))
    monkeypatch.setitem(sys.modules, "opendp", None)
    ran = cli("respond", "request.json", north, "--out", "reply.json", "--yes")
    assert read_reply(Path("reply.json")).content.code == "lacks_extra" and not charges(north)
    assert "flower-tfl[private]" in ran.err
    assert "flower-tfl[private]" in cli("check", "request.json", north).err
