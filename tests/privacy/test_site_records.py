"""A site's budget and its memory outlast a renamed file, an upgrade and a damaged ledger."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, patients, study, write_site, write_toml
from neighbours import combine_step, reply_to, request_of, send
from private_networks import OPTED_IN, PRIVATE, set_policy

import flower_tfl as tfl
from flower_tfl.clients.source import budget_of, ledger_of
from flower_tfl.privacy.private import ledger
from flower_tfl.privacy.private.noisy_sums import rehearsal_noise
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.files import read_reply, to_text

BOTH = {"exchanges": ["private", "summary", "replicates"]}
THREE_AT_TWO = ["answered"] * 3 + ["over_budget"]


@pytest.fixture(autouse=True)
def quick_noise(monkeypatch):
    noise = rehearsal_noise(0)
    monkeypatch.setattr("flower_tfl.clients.source.secure_noise", lambda: noise)


@pytest.fixture
def north(tmp_path):
    return write_site(tmp_path, "north", patients(1), policy=BOTH)


@pytest.fixture
def respond(cli):
    """How `respond` ends for a request's file, or for the private request with a given number."""

    def run(site_file, request):
        if isinstance(request, int):
            text = to_text(request_of(study(**PRIVATE), seed=request))
            (request := Path("request.json")).write_text(text)
        assert cli("respond", request, site_file, "--yes", "--out", "reply.json").status == 0
        reply = read_reply(Path("reply.json"))
        return "answered" if reply.has_answer else reply.content.code

    return run


def last_reply():
    return Path("reply.json").read_text()


def exact_request(**changes):
    Path("exact.json").write_text(to_text(request_of(study(**changes))))
    return Path("exact.json")


def add_a_patient(data):
    rows = pd.read_csv(data)
    pd.concat([rows, rows[:1].assign(age=61.234)]).to_csv(data, index=False)


def follow(cli, ran):
    """Run the command that an error gives."""
    assert ran.status == 2
    return cli(*shlex.split(re.findall("`flower-tfl (.*?)`", ran.err)[-1]))


def follow_budgets_advice(cli, site_file):
    return follow(cli, cli("site", "budget", site_file))


def charges(site_file):
    budget = budget_of(tfl.Site.load(site_file))
    assert not budget.fault
    return budget.charges


def with_records(site_file, folder="../records"):
    (site_file.parent / folder).mkdir(exist_ok=True)
    site_file.write_text(f'records = "{folder}"\n{site_file.read_text()}')
    return site_file


def delete(*paths):
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def renamed(file, name="north-2027.toml"):
    return file.rename(file.with_name(name))


def renamed_with(pattern):
    def rename(file):
        for path in list(file.parent.glob(pattern)):
            renamed(path, path.name.replace("site", "north-2027"))
        return renamed(file)

    return rename


def linked(file):
    (link := file.parent.parent / "link.toml").symlink_to(file)
    link.with_name("data.csv").symlink_to(file.with_name("data.csv"))
    return link


MOVES = {
    "renamed": renamed,
    "renamed with dots": lambda file: renamed(file, "site.toml.v2.conf"),
    "renamed with its ledger": renamed_with("site.ledger*"),
    "renamed with its log": renamed_with("site.audit*"),
    "copied": lambda file: Path(shutil.copy(file, file.with_name("copy.toml"))),
    "linked from another folder": linked,
}


@pytest.mark.parametrize("move", MOVES)
def test_the_budget_and_the_stored_replies_follow_a_site_file(north, respond, move):
    assert [respond(north, 0), respond(north, 1)] == ["answered"] * 2
    before = last_reply()
    moved = MOVES[move](north)
    assert respond(moved, 1) == "answered" and last_reply() == before
    assert [respond(moved, 2), respond(moved, 3)] == ["answered", "over_budget"]
    assert move != "copied" or respond(north, 3) == "over_budget"


@pytest.mark.parametrize("move", MOVES)
def test_so_do_the_secret_and_the_memory_of_what_was_sent(north, respond, move):
    request = exact_request()
    assert respond(north, request) == "answered"
    before = last_reply()
    moved = MOVES[move](north)
    assert respond(moved, request) == "answered" and last_reply() == before
    add_a_patient(north.with_name("data.csv"))
    assert respond(moved, request) == "awaiting_review"


@pytest.mark.slow
def test_a_renamed_target_combines_what_it_asked_for(north):
    heard = send(north, flower_records.study_to_records(study()))
    request = flower_records.request_from_records(heard.content)
    assert send(renamed(north), combine_step(request, [reply_to(request, "west")])).code == "done"
    assert list(north.parent.glob("results/*/result.json"))


def test_once_they_are_gathered_the_older_files_may_go(north, respond, cli):
    request = exact_request()
    assert [respond(north, asked) for asked in (0, 1, request)] == ["answered"] * 3
    before = last_reply()
    ran = cli("site", "recover", moved := renamed(north))
    assert "Copied 2 charges" in ran.out and "record of 1 message" in ran.out
    assert "counts the records of 'site.toml' too" in ran.err
    delete(*north.parent.glob("site.*"))
    assert [respond(moved, 2), respond(moved, 3)] == ["answered", "over_budget"]
    assert respond(moved, request) == "answered" and last_reply() == before
    add_a_patient(north.with_name("data.csv"))
    assert respond(moved, request) == "awaiting_review"


def test_another_site_in_the_folder_keeps_a_budget_of_its_own(north, respond):
    keys = {"name": "south", "data": "data.csv", "policy": OPTED_IN}
    south = write_toml(north.with_name("south.toml"), keys)
    assert [respond(north, number) for number in range(4)] == THREE_AT_TWO
    renamed(north)
    assert [respond(south, number) for number in range(4)] == THREE_AT_TWO


@pytest.mark.parametrize("is_the_same_site", [True, False])
def test_a_person_says_whose_an_abandoned_ledger_is(north, respond, cli, is_the_same_site):
    request = exact_request()
    assert [respond(north, asked) for asked in (0, 1, request)] == ["answered"] * 3
    moved = renamed(north)
    moved.write_text(moved.read_text().replace('"north"', '"North General"'))
    add_a_patient(north.with_name("data.csv"))
    assert [respond(moved, 2), respond(moved, request)] == ["ledger_unusable", "awaiting_review"]
    refused = cli("site", "recover", moved)
    assert "move the files site.* to another folder" in refused.err
    if is_the_same_site:
        assert follow(cli, refused).status == 0
    else:
        for path in list(north.parent.glob("site.*")):
            shutil.move(path, ".")
    later = "over_budget" if is_the_same_site else "answered"
    assert [respond(moved, 2), respond(moved, 3)] == ["answered", later]


def test_records_are_added_to_sites_in_use(north, respond, cli, tmp_path):
    east = write_site(tmp_path, "east", patients(1), policy=BOTH)
    request = exact_request()
    assert [respond(north, 0), respond(north, request), respond(east, 1)] == ["answered"] * 3
    for file in (north, east):
        assert respond(with_records(file), 2) == "ledger_unusable"
        assert follow_budgets_advice(cli, file).status == 0
    assert [respond(east, 2), respond(north, 3)] == ["answered", "over_budget"]
    add_a_patient(east.with_name("data.csv"))
    assert respond(east, request) == "awaiting_review"


@pytest.mark.usefixtures("fallbacks")
def test_a_charge_is_logged_before_its_draw(north, respond, monkeypatch):
    logged = []

    def draw(*_):
        logged.extend(ledger.entries_of([north]))
        raise ZeroDivisionError

    monkeypatch.setattr("flower_tfl.round.source.private_answer", draw)
    assert respond(north, 0) == "internal_error"
    assert [(line["decision"], line["charge"]["epsilon"]) for line in logged] == [("charged", 2)]


def restore(*patterns):
    def damage(folder):
        for pattern in patterns:
            for path in Path("backup").glob(pattern):
                shutil.copy(path, folder)

    return damage


def cut(pattern, length):
    def damage(folder):
        (path,) = folder.glob(pattern)
        path.write_bytes(path.read_bytes()[:length])

    return damage


def remove(pattern):
    return lambda folder: delete(*folder.glob(pattern))


def spoil_a_line(folder):
    log = folder / "site.audit.jsonl"
    log.write_bytes(log.read_bytes() + b'{"time": "20\x00\x00\n')


MENDABLE = {
    "last night's ledger": [restore("*.ledger")],
    "with its checksum": [restore("*.ledger*")],
    "a checksum cut short": [cut("*.ledger-checksum", 20)],
    "an empty checksum": [cut("*.ledger-checksum", 0)],
    "a ledger cut short": [cut("*.ledger", -40)],
    "no ledger": [remove("*.ledger")],
    "neither": [remove("*.ledger*")],
    "last night's ledger, and a checksum cut short": [
        restore("*.ledger"),
        cut("*.ledger-checksum", 20),
    ],
}


def spend_twice(site_file, respond, ledgers):
    """With a backup in between. Returns the second reply."""
    respond(site_file, 0)
    shutil.copytree(ledgers, "backup")
    respond(site_file, 1)
    return last_reply()


@pytest.mark.parametrize("damage", MENDABLE)
def test_a_ledger_is_rebuilt_exactly_from_a_whole_log(north, respond, cli, damage):
    reply = spend_twice(north, respond, north.parent)
    before = charges(north)
    for step in MENDABLE[damage]:
        step(north.parent)
    assert respond(north, 2) == "ledger_unusable"
    assert "ε = 2.93 of its budget" in follow_budgets_advice(cli, north).out
    assert charges(north) == before
    assert respond(north, 1) == "answered" and last_reply() == reply
    assert [respond(north, 2), respond(north, 3)] == ["answered", "over_budget"]


@pytest.mark.usefixtures("fallbacks")
def test_a_failed_draw_and_a_lost_message_keep_their_charges(north, respond, cli, monkeypatch):
    respond(north, 0)
    with monkeypatch.context() as patch:
        patch.setattr("flower_tfl.round.source.private_answer", lambda *_: 1 / 0)
        respond(north, 1)
    delete(*north.parent.glob("*.ledger*"), *north.parent.glob("site.audit/reply-*"))
    assert follow_budgets_advice(cli, north).status == 0
    assert [respond(north, 0), respond(north, 2)] == ["answered", "over_budget"]


BEYOND_MENDING = {
    "the log is last night's too": [restore("*.ledger", "*.jsonl"), remove("*.audit")],
    "the backup is copied over the folder": [restore("*.ledger*", "*.jsonl")],
    "no log": [remove("*.ledger"), remove("*.audit*")],
    "no log and no checksum": [cut("*.ledger", 0), remove("*checksum"), remove("*.audit*")],
    "a line cannot be read": [restore("*.ledger*"), spoil_a_line],
    "the damaged ledger is longer": [
        cut("*.ledger", -40),
        restore("*checksum", "*.jsonl"),
        remove("*.audit"),
    ],
}


@pytest.mark.parametrize("damage", BEYOND_MENDING)
def test_without_a_whole_log_the_budget_counts_as_spent(north, respond, cli, damage):
    spend_twice(north, respond, north.parent)
    for step in BEYOND_MENDING[damage]:
        step(north.parent)
    refused = follow_budgets_advice(cli, north)
    assert "the budget counts as spent" in refused.err and respond(north, 2) == "ledger_unusable"
    assert "Nothing is left" in follow(cli, refused).out
    assert respond(north, 2) == "over_budget"
    restore("*.ledger*")(north.parent)
    cli("site", "recover", north)
    assert respond(north, 2) != "answered"


def test_a_log_that_has_lost_its_beginning(north, respond, cli):
    respond(north, 0)
    delete(*north.parent.glob("*.audit*"))
    respond(north, 1)
    delete(*north.parent.glob("*.ledger*"))
    assert "once had 2 charges, and they show 1" in follow_budgets_advice(cli, north).err


def test_a_site_that_knows_of_a_restored_folder_writes_its_budget_off(north, respond, cli):
    respond(north, 0)
    reply = last_reply()
    assert "1 private message and what was written off" in (
        cli("site", "recover", north, "--write-off").out
    )
    assert [respond(north, 1), respond(north, 0)] == ["over_budget", "answered"]
    assert last_reply() == reply
    set_policy(north, epsilon_budget=5)
    assert [respond(north, 1), respond(north, 2)] == ["answered", "over_budget"]


@pytest.fixture
def sharing(north, respond, tmp_path):
    """North has spent once, and east once since the backup of their records."""
    east = with_records(write_site(tmp_path, "east", patients(1), policy=BOTH))
    respond(with_records(north), 0)
    shutil.copytree("records", "backup")
    respond(east, 1)
    return east


@pytest.mark.parametrize("damage", MENDABLE)
def test_a_shared_ledger_is_rebuilt_from_every_sites_log(north, sharing, respond, cli, damage):
    before = charges(north)
    for step in MENDABLE[damage]:
        step(Path("records"))
    assert respond(north, 2) == "ledger_unusable"
    if (ran := follow_budgets_advice(cli, north)).status:
        assert "--no-others" in ran.err and "east" in ran.err and follow(cli, ran).status == 0
    assert charges(north) == charges(sharing) == before
    assert [respond(north, 2), respond(sharing, 3)] == ["answered", "over_budget"]


def test_but_not_while_one_of_those_logs_is_away(north, sharing, respond, cli):
    restore("*.ledger")(Path("records"))
    sharing.parent.rename("elsewhere")
    assert "counts as spent" in cli("site", "recover", north, "--no-others").err
    assert cli("site", "recover", north, "elsewhere/site.toml").status == 0
    assert [respond(north, 2), respond(north, 3)] == ["answered", "over_budget"]


def test_nor_while_a_site_that_shared_it_unlisted_goes_unnamed(north, sharing, respond, cli):
    """Version 0.3 kept no list."""
    restore("*.ledger", "shared.sites")(Path("records"))
    assert "Name every site file" in cli("site", "recover", north, "--no-others").err
    assert cli("site", "recover", north, sharing).status == 0
    assert [respond(north, 2), respond(north, 3)] == ["answered", "over_budget"]


def test_a_site_file_and_its_copy_cannot_overspend_at_once(north):
    """Each has looked for the other's records before either has any."""
    files = [north, shutil.copy(north, north.with_name("copy.toml"))]
    first, second = (ledger_of(tfl.Site.load(file)) for file in files)
    request = request_of(study(**PRIVATE))
    question = ledger.Question(key="one", site="north", target="home", study="y", epsilon=3)
    first.draw_once(question, 4, lambda: reply_to(request))
    with pytest.raises(tfl.InputError, match="allows at most"):
        second.draw_once(question.model_copy(update={"key": "two"}), 4, lambda: reply_to(request))


def test_site_files_that_share_nothing_are_not_recovered_together(north, cli, tmp_path):
    ran = cli("site", "recover", north, write_site(tmp_path, "east", patients(2)))
    assert ran.status == 2 and "recover each alone" in ran.err


@pytest.fixture
def upgraded(cli, tmp_path):
    """Version 0.3.0 wrote these; never regenerate them.

    As north.toml the site answered private-first.json and exact.json, from the first 120 rows, and
    made a private request. As north-2027.toml it answered private-second.json and exact.json.
    """
    shutil.copytree(ROOT / "tests" / "stored" / "records-0.3", tmp_path, dirs_exist_ok=True)
    for key in tmp_path.glob("*.sent/key"):
        key.chmod(0o600)
    return tmp_path / "north-2027.toml"


def assert_the_stored_charges_bind(site_file, respond, count=3):
    assert [charge.epsilon for charge in charges(site_file)] == [2] * count
    assert respond(site_file, "private-first.json") == "answered"
    assert last_reply() == Path("reply-first.json").read_text()
    assert respond(site_file, "private-third.json") == ("answered" if count < 3 else "over_budget")


@pytest.mark.parametrize("name", ["north.toml", "north-2027.toml", "north-2028.toml"])
def test_what_version_0_3_spent_under_two_file_names_is_added_up(upgraded, respond, name):
    assert_the_stored_charges_bind(renamed(upgraded, name), respond)


def test_its_records_are_found_if_the_renamed_file_was_never_used(upgraded, respond):
    delete(*(path for path in Path().glob("north-2027.*") if path.suffix != ".toml"))
    assert_the_stored_charges_bind(upgraded, respond, count=2)


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize(
    ("rows", "outcome"), [(119, "awaiting_review"), (179, "awaiting_review"), (150, "answered")]
)
def test_what_it_sent_under_either_is_remembered(upgraded, respond, cli, rows, outcome, is_shared):
    if is_shared:
        assert follow_budgets_advice(cli, with_records(upgraded, "records")).status == 0
        delete(*Path().glob("*.sent"), *Path().glob("*.ledger*"))
        assert_the_stored_charges_bind(upgraded, respond)
    pd.read_csv("north.csv")[:rows].to_csv("north.csv", index=False)
    assert respond(upgraded, "exact.json") == outcome


@pytest.mark.parametrize("lost", ["north.ledger", "north-2027.ledger", "*.ledger", "*.ledger*"])
@pytest.mark.parametrize("is_late", [False, True])
def test_its_ledgers_are_rebuilt_from_its_logs(upgraded, respond, cli, lost, is_late):
    if is_late:  # the clock ticked between a charge and its line
        first, *rest = Path("north.audit.jsonl").read_text().splitlines()
        line = json.loads(first)
        line["time"] = (pd.Timestamp(line["time"]) + pd.Timedelta(seconds=1)).isoformat()
        Path("north.audit.jsonl").write_text("\n".join([json.dumps(line), *rest, ""]))
    delete(*Path().glob(lost))
    assert follow_budgets_advice(cli, upgraded).status == 0
    assert_the_stored_charges_bind(upgraded, respond)


def test_but_not_from_one_that_is_cut_short(upgraded, cli):
    lines = Path("north.audit.jsonl").read_text().splitlines(keepends=True)
    Path("north.audit.jsonl").write_text("".join(lines[:2]))
    delete(Path("north.ledger"), *Path().glob("north.audit/request-*"))
    assert "counts as spent" in follow_budgets_advice(cli, upgraded).err
