"""[peers]: whoever carries a message can neither read it nor change it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow
from helpers import (
    PENALISED,
    assert_same,
    keys,
    row,
    with_own_secrets,
    write_consortium,
    write_toml,
)
from peer_networks import introduce, set_keys
from private_networks import write_private_consortium

import flower_tfl as tfl
from flower_tfl import clients
from flower_tfl.cli.by_files import peers_in
from flower_tfl.clients.handler import make_handler
from flower_tfl.clients.source import budget_of
from flower_tfl.privacy import held
from flower_tfl.privacy.peers import own_key
from flower_tfl.protocol import files as sealed
from flower_tfl.protocol import flower_records
from flower_tfl.protocol import tfl_pb2 as proto
from flower_tfl.protocol.files import read_message, to_text, write_message
from flower_tfl.runtime.flower_internals.local_grid import InProcessGrid
from flower_tfl.runtime.flower_internals.processes import task_identity
from flower_tfl.strategies import LegacyTargetedFederated, TargetedFederated
from flower_tfl.strategies.server_app import run_job

SOURCES = ["north", "south"]
COMBINE = ("combine", "request.json", "home/site.toml", "--out", "out", "--no-report")


@pytest.fixture
def files(cli, tmp_path):
    with task_identity():
        yield introduce(write_consortium(tmp_path, **PENALISED)[1])


def respond(cli, name, request="request.json", out=None):
    return cli("respond", request, f"{name}/site.toml", "--out", out or f"{name}.json", "--yes")


@pytest.fixture
def answered(cli, files):
    assert cli("request", "study.toml", files["home"], "--out", "request.json").status == 0
    assert [respond(cli, name).status for name in SOURCES] == [0, 0]
    return files


def unsealed_result(files):
    """From copies of the sites, without their peers."""
    copies = {name: Path("copies", name, "site.toml") for name in files}
    for name, copy in copies.items():
        shutil.copytree(name, copy.parent, ignore=shutil.ignore_patterns("site.*"))
        write_toml(copy, {"name": name, "data": "data.csv"})
    return with_own_secrets("study.toml", copies)


def in_the_clear(name, file=None):
    return peers_in(Path(name, "site.toml")).open(read_message(Path(file or f"{name}.json")))


def log_of(name):
    return [json.loads(line) for line in Path(name, "site.audit.jsonl").read_text().splitlines()]


def test_a_sealed_round_by_files_gives_the_usual_result(cli, answered):
    assert cli(*COMBINE, "north.json", "south.json").status == 0
    assert_same(tfl.Result.load("out"), unsealed_result(answered))
    assert cli("report", "out").status == 0
    assert "signed and encrypted messages" in Path("out/report.html").read_text(encoding="utf-8")
    first = Path("north.json").read_bytes()
    assert respond(cli, "north").status == 0 and Path("north.json").read_bytes() == first
    assert cli("request", "study.toml", answered["home"], "--out", "request.json").status == 0
    assert "can take part" in cli("check", "request.json", answered["north"]).out


def test_only_its_sender_and_its_recipient_read_a_reply(cli, answered):
    assert "augmentation" not in Path("north.json").read_text()
    assert b"covariates" not in read_message(Path("request.json")).encoded
    shown = cli("inspect", "north.json")
    assert shown.status == 2 and "from 'north'" in shown.out and "--site" in shown.err
    for name in ("north", "home"):
        assert "Rows used" in cli("inspect", "north.json", "--site", answered[name]).out
    assert "not for 'south'" in cli("inspect", "north.json", "--site", answered["south"]).err
    assert "Rows used" in cli("inspect", shutil.copy("north.json", "north")).out
    assert Path("north", log_of("north")[-1]["sent"]).read_text() == to_text(in_the_clear("north"))

    reply = read_message(Path("north.json"))  # nor does the key of another peer open it
    for name in reply.recipients:
        with pytest.raises(tfl.InputError, match="does not open it"):
            public = own_key(answered["north"]).public_key()
            sealed.unseal(reply, public, name, [own_key(answered["south"])])


def flipped(content):
    return content[:-1] + bytes([content[-1] ^ 1])


def signed_by(name, message):
    key = own_key(Path(name, "site.toml"))
    return replace(message, signature=key.sign(message.signed, sealed._ecdsa()))


def sealed_by(name, message):
    home = {"home": own_key(Path("home/site.toml")).public_key()}
    return sealed.seal(message, own_key(Path(name, "site.toml")), home)


def inflated(reply):
    return replace(reply, content=replace(reply.content, rows=100 * reply.content.rows))


FORGERIES = {
    "changed": (lambda one: replace(one, content=flipped(one.content)), "signature is not"),
    "renamed": (lambda one: replace(one, sender="south"), "signature is not"),
    "a stranger's": (lambda one: replace(one, sender="west"), "does not list"),
    "another status": (lambda one: replace(one, status="declined"), "signature is not"),
    "other keys": (lambda one: replace(one, keys=one.keys[::-1]), "signature is not"),
    "no signature": (lambda one: replace(one, signature=b""), "signature is not"),
    "a path for an id": (lambda one: replace(one, request_id="../x"), "label is damaged"),
    "in the clear": (lambda _: in_the_clear("north"), "not signed"),
    "more rows": (lambda _: sealed_by("south", inflated(in_the_clear("north"))), "signature is"),
    "signed again": (lambda one: signed_by("south", replace(one, sender="south")), "not open it"),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forged_reply_stops_combine(cli, answered, name):
    assert cli(*COMBINE, "north.json").status == 0  # having seen the true one is no help
    forge, words = FORGERIES[name]
    write_message(Path("forged.json"), forge(read_message(Path("north.json"))))
    done = cli(*COMBINE, "forged.json")
    assert done.status == 2 and "forged.json: " in done.err and words in done.err


def test_a_peer_cannot_speak_under_the_name_of_another(cli, answered, monkeypatch):
    with monkeypatch.context() as dishonest:
        dishonest.setattr(sealed, "sender_of", lambda _: "south")
        write_message(Path("forged.json"), sealed_by("south", in_the_clear("north")))
    assert "not what its label says" in cli(*COMBINE, "forged.json").err


def test_a_reply_to_another_request_or_a_second_copy_stops_combine(cli, answered):
    write_toml(Path("other.toml"), keys(**PENALISED, modifiers=[]))
    cli("request", "other.toml", answered["home"], "--out", "other.json")
    assert respond(cli, "north", "other.json", "stale.json").status == 0
    assert "answers another request" in cli(*COMBINE, "stale.json").err
    assert "duplicate site" in cli(*COMBINE, "north.json", "north.json").err
    clear = Path("home", log_of("home")[0]["sent"])  # the request as the log keeps it
    write_message(Path("forged.json"), in_the_clear("north"))
    assert "not signed" in cli("combine", clear, *COMBINE[2:], "forged.json").err


def test_a_source_answers_only_its_present_peers(cli, answered):
    write_message(Path("clear.json"), in_the_clear("home", "request.json"))
    request = read_message(Path("request.json"))
    write_message(Path("changed.json"), replace(request, content=flipped(request.content)))
    for file, words in {"clear.json": "not signed", "changed.json": "signature is not"}.items():
        done = respond(cli, "north", file, "no.json")
        assert done.status == 2 and words in done.err and not Path("no.json").exists()
        assert log_of("north")[-1]["decision"] == "rejected a request"
    for peers in ({"south": "../south/site.pub"}, {}):
        set_keys(answered["north"], peers=peers)
        assert "does not list under [peers]" in respond(cli, "north").err
    set_keys(answered["north"], peers={"home": "../south/site.pub"})
    assert "not a key of that site's own" in respond(cli, "north").err
    set_keys(answered["north"], peers={"home": "../home/site.pub"})
    assert respond(cli, "north").status == 0


def test_a_stored_round_opens_after_every_key_is_replaced(cli, answered):
    assert cli(*COMBINE, "north.json").status == 0
    before = cli("site", "key", answered["home"]).out
    after = cli("site", "key", answered["home"], "--replace").out
    assert before.split(": ")[-1] not in after
    assert after.splitlines()[1].split(": ")[-1] in cli("site", "peers", answered["north"]).out
    assert cli(*COMBINE, "north.json", "south.json").status == 0  # south's was on its way
    assert "signature is not" in respond(cli, "north").err  # the old key no longer speaks for it
    for file in answered.values():
        file.with_suffix(".key").unlink()
        assert cli("site", "key", file).status == 0
    assert cli(*COMBINE, "north.json", "south.json").status == 0
    assert_same(tfl.Result.load("out"), unsealed_result(answered))
    assert "Rows used" in cli("inspect", "north.json", "--site", answered["north"]).out
    assert cli("request", "study.toml", answered["home"], "--out", "request.json").status == 0
    assert respond(cli, "north").status == 0 and cli(*COMBINE, "north.json").status == 0


@pytest.mark.parametrize("kept", [0, 40, 300, -40, "not text"])
def test_a_damaged_key_is_replaced_as_the_error_says(cli, files, kept):
    key = files["north"].with_suffix(".key")
    key.write_bytes(b"\xff\x00\x81" if kept == "not text" else key.read_bytes()[:kept])
    assert cli("request", "study.toml", files["home"], "--out", "request.json").status == 0
    advice = respond(cli, "north").err.split("`")[1].split()
    assert advice[-1] == "--replace" and cli(*advice[1:]).status == 0
    assert cli("request", "study.toml", files["home"], "--out", "request.json").status == 0
    assert respond(cli, "north").status == 0 and cli(*COMBINE, "north.json").status == 0


def test_without_peers_a_copy_brings_a_warning_and_the_round_opens_with_them(cli, tmp_path):
    files = write_consortium(tmp_path)[1]
    cli("request", "study.toml", files["home"], "--out", "request.json")
    for name in SOURCES:
        respond(cli, name)
    assert "same numbers" not in cli(*COMBINE, "north.json", "south.json").err
    copy = replace(inflated(read_message(Path("north.json"))), site="west")
    write_message(Path("west.json"), copy)
    done = cli(*COMBINE, "north.json", "south.json", "west.json")
    assert done.status == 0 and "same numbers" in tfl.Result.load("out").warnings[0]
    assert "'north', 'west'" in done.err
    introduce(files)
    done = cli(*COMBINE, "north.json", "south.json")
    assert done.status == 0 and "was not sealed" in done.err
    assert not tfl.Result.load("out")._findings.sealed


def grid_of(files, **apps):
    config = {name: {"tfl-site": str(p), "tfl-results": "results"} for name, p in files.items()}
    return InProcessGrid(dict.fromkeys(files, clients.app) | apps, config)


def launch(files, neutral, apps=None, **more):
    job = {"study": "study.toml", "sources": SOURCES, "out": "out", "report": False, **more}
    job |= {"target_node": "home"} if neutral else {"target": "home/site.toml"}
    run_job(grid := grid_of(files, **apps or {}), write_toml(Path("job.toml"), job))
    return tfl.Result.load(next(Path("results").iterdir()) if neutral else "out"), grid


@pytest.mark.parametrize("neutral", [False, True])
def test_over_a_hub_with_review_and_resume(cli, files, neutral):
    set_keys(files["south"], policy={"review": True})
    result, _ = launch(files, neutral)
    assert list(result.sites().status) == ["target", "selected", "pending"]
    (waiting,) = held.all_held(files["south"])
    assert "Rows used" in cli("site", "review", files["south"], waiting.id).out
    assert cli("site", "review", files["south"], waiting.id, "--approve").status == 0
    result, grid = launch(files, neutral, resume=True)
    assert result._findings.sealed and "north" not in [one.site for one in grid.transfers]
    assert_same(result, unsealed_result(files))

    (folder,) = Path("out-messages").glob("*/")
    answer = peers_in(files["home"]).open(read_message(next(folder.glob("reply-south*"))))
    request = peers_in(files["home"]).open(read_message(folder / "request.json"))
    for numbers in (answer.content.augmentation.values[0, 0], request.means.values[0, 1]):
        assert not any(numbers.tobytes() in one.payload for one in grid.transfers)
        assert not any(str(numbers) in path.read_text() for path in folder.rglob("*.json"))
    again = ("combine", folder / "request.json", *COMBINE[2:], *folder.glob("reply-*"))
    assert cli(*again).status == 0
    assert_same(tfl.Result.load("out"), result)


@pytest.mark.parametrize("neutral", [False, True])
@pytest.mark.parametrize("fault", ["changed", "in the clear", "no peers"])
def test_over_a_hub_a_refused_reply_loses_no_other(files, neutral, fault):
    def tampered(message, context):
        reply = flower_records.reply_from_records(make_handler(None)(message, context).content)
        if fault == "changed":
            reply = replace(reply, content=flipped(reply.content))
        elif fault == "in the clear":
            reply = peers_in(files["south"]).open(reply)
        return Message(flower_records.reply_to_records(reply), reply_to=message)

    if fault == "no peers":
        set_keys(files["south"], peers={})
    (app := ClientApp()).query("tfl")(tampered)
    result, _ = launch(files, neutral, {"south": app})
    assert list(result.sites().status) == ["target", "selected", "failed"]
    words = {"changed": "signature", "in the clear": "not signed", "no peers": "could not verify"}
    assert words[fault] in row(result, "south").reason


def test_a_neutral_hub_cannot_hand_the_target_an_unsigned_round(files):
    launch(files, neutral=True)
    (folder,) = Path("out-messages").glob("*/")
    home = peers_in(files["home"])
    request, *replies = (
        home.open(read_message(path)) for path in (folder / "request.json", *folder.glob("reply-*"))
    )
    shutil.rmtree("results")
    for asked in (request, read_message(folder / "request.json")):
        content = flower_records.outcomes_to_records(request.study, asked, replies)
        clients.handler.act_as_target(tfl.Site.load(files["home"]), content, Path("results"))
        assert "not signed" in log_of("home")[-1]["detail"] and not Path("results").exists()


def test_a_stranger_gets_a_refusal_that_any_release_can_read_and_spends_nothing(cli, tmp_path):
    plan, files = write_private_consortium(tmp_path)
    introduce(files)
    set_keys(files["home"], peers={})
    set_keys(files["north"], peers={})
    with task_identity():
        strategy = TargetedFederated(tfl.Study.load(plan), tfl.Site.load(files["home"]))
        strategy.start(grid_of({name: files[name] for name in SOURCES}))
    assert row(strategy.result, "south").reason_code == "unverified_request"
    assert not budget_of(tfl.Site.load(files["south"])).charges
    assert '"study_not_approved"' in Path("south", log_of("south")[-1]["sent"]).read_text()


def test_a_private_study_on_the_legacy_api(cli, tmp_path):
    plan, files = write_private_consortium(tmp_path)
    introduce(files)
    apps = {
        name: ClientApp(client_fn=lambda context: clients.LegacyClient(site(context)).to_client())
        for name in SOURCES
    }

    def site(context):
        return context.node_config["tfl-site"]

    home = tfl.Site.load(files["home"])
    strategy = LegacyTargetedFederated(tfl.Study.load(plan), home, sources=SOURCES, messages="kept")
    with task_identity():
        context = LegacyContext(Context(1, 1, {}, RecordDict(), {}), ServerConfig(), strategy)
        DefaultWorkflow()(grid_of({name: files[name] for name in SOURCES}, **apps), context)
    assert list(strategy.result.sites().status) == ["target", "selected", "selected"]
    assert [type(read_message(one)) for one in Path("kept").rglob("*.json")] == [sealed.Sealed] * 3


def test_an_older_release_sees_only_a_newer_format(answered):
    as_read = proto.Request.FromString(read_message(Path("request.json")).encoded)
    assert [(field.name, value) for field, value in as_read.ListFields()] == [("format_version", 3)]
