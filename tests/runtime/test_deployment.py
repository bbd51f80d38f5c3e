"""A real SuperLink and three SuperNodes on loopback, with TLS and node authentication."""

import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import tomllib
import zipfile
from contextlib import ExitStack
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import httpx
import psutil
import pytest
from flwr.cli.build import build_fab_from_disk, build_fab_from_files
from flwr.proto.control_pb2 import ListNodesRequest
from flwr.supercore.control import ControlHttpClient
from helpers import (
    BIN,
    PENALISED,
    ROOT,
    assert_same,
    keys,
    of,
    row,
    sites,
    until,
    with_own_secrets,
    write_consortium,
    write_site,
    write_toml,
)
from private_networks import PRIVATE, set_policy

import flower_tfl as tfl
from flower_tfl.runtime.flower_internals import launchers
from flower_tfl.runtime.flower_internals.control import HubRefused
from flower_tfl.runtime.flower_internals.launchers import Gate
from flower_tfl.runtime.flower_internals.processes import free_port, running
from flower_tfl.runtime.hub.hub_folder import Hub

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("deployment")]
SOURCES = ("north", "south", "west")


def command(*arguments):
    return [BIN / "flower-tfl", *map(str, arguments)]


def tfl_run(*arguments, status=0, **options):
    done = subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=240, **options
    )
    assert done.returncode == status, done.stderr
    return done


def last_words(*arguments, status=3, **options):
    return tfl_run(*arguments, status=status, **options).stderr.splitlines()[-1]


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@dataclass
class Consortium:
    folder: Path
    study: Path
    files: dict
    hub: Hub
    stack: ExitStack
    processes: dict

    def start(self, name):
        """The hub, or a site's node, with a fresh log."""
        if name == "hub":
            arguments = ("hub", "start", self.hub.folder)
        else:
            more = ("--results", self.folder / "north-results") if name == "north" else ()
            arguments = (*self.site_start(self.files[name]), *more)
        with (self.folder / f"{name}.log").open("wb") as log:
            process = running(command(*arguments), stderr=log)
            self.processes[name] = self.stack.enter_context(process)

    def said(self, name):
        return (self.folder / f"{name}.log").read_text()

    def family(self, name):
        return psutil.Process(self.processes[name].pid).children(recursive=True)

    def decisions(self, name):
        return [entry["decision"] for entry in self.audit(name)]

    def site_start(self, site_file):
        return (
            "site",
            "start",
            site_file,
            "--hub",
            self.hub.local_address,
            "--ca",
            self.hub.folder / "ca.crt",
        )

    def launch(self, out, *more, study=None):
        target = () if "--target-node" in more else ("--target", self.files["home"])
        return (
            "launch",
            study or self.study,
            "--hub",
            self.hub.folder,
            *target,
            "--out",
            out,
            "--no-report",
            *more,
        )

    def audit(self, name):
        return [
            json.loads(line)
            for line in self.files[name].with_suffix(".audit.jsonl").read_text().splitlines()
        ]

    def online(self):
        with self.hub.control() as control:
            return {node.name for node in control.nodes().values() if node.status == "online"}


@pytest.fixture(scope="module")
def consortium(tmp_path_factory):
    folder = tmp_path_factory.mktemp("consortium")
    study, files = write_consortium(folder, 3)
    tfl_run("hub", "init", folder / "hub", "--address", f"127.0.0.1:{free_port()}")
    with ExitStack() as stack:
        found = Consortium(folder, study, files, Hub.load(folder / "hub"), stack, {})
        found.start("hub")
        for name in SOURCES:
            tfl_run("site", "key", files[name])
        tfl_run(
            "hub", "add", folder / "hub", *(files[name].with_suffix(".pub") for name in SOURCES)
        )
        until(lambda: "west" in found.said("hub"))
        for name in SOURCES:
            found.start(name)
        until(lambda: found.online() == set(SOURCES))
        yield found
        alive = [name for name, process in found.processes.items() if process.poll() is None]
        family = [child for name in alive for child in found.family(name)]
        for name in reversed(alive):
            found.processes[name].terminate()
            assert found.processes[name].wait(30) == 0
        assert not any(map(is_alive, family))


def test_a_deployment_gives_the_numbers_of_simulate(consortium, tmp_path):
    done = tfl_run(*consortium.launch(tmp_path / "out", "--full"))
    result = tfl.Result.load(tmp_path / "out")
    assert done.stdout == result.summary(warnings=False) + "\n"
    assert [entry["decision"] for entry in consortium.audit("south")] == ["started", "answered"]
    assert_same(result, with_own_secrets(consortium.study, consortium.files))
    assert list(of(result, "fed_ss")) == list(
        of(tfl.simulate(consortium.study, *sites(count=3)), "fed_ss")
    )

    (request,) = tmp_path.glob("out-messages/*/request.json")
    replies = request.parent.glob("reply-*.json")
    tfl_run(
        "combine",
        request,
        consortium.files["home"],
        *replies,
        "--out",
        tmp_path / "again",
        "--no-report",
    )
    assert_same(tfl.Result.load(tmp_path / "again"), result)


def test_a_neutral_hub_and_a_marker_in_a_bad_cell(consortium, tmp_path):
    data = consortium.files["west"].with_name("data.csv")
    clean = data.read_text()
    data.write_text(clean.replace(",M,", ",MARKER-7731,", 1))
    try:
        done = tfl_run(*consortium.launch(tmp_path / "out", "--target-node", "north"))
    finally:
        data.write_text(clean)
    (folder,) = (consortium.folder / "north-results").iterdir()
    result = tfl.Result.load(folder)
    assert row(result, "west").reason_code == "bad_values" and "south: answered" in done.stdout
    assert not (tmp_path / "out").exists()
    assert_same(
        result,
        with_own_secrets(consortium.study, {n: consortium.files[n] for n in SOURCES[:2]}, "north"),
    )

    assert "MARKER-7731" in consortium.audit("west")[-1]["detail"]
    elsewhere = [
        path
        for root in (tmp_path, folder, consortium.hub.folder)
        for path in root.rglob("*")
        if path.is_file()
    ]
    assert any("reply-west" in path.name for path in elsewhere)
    assert (
        not any(b"MARKER" in path.read_bytes() for path in elsewhere)
        and "MARKER" not in done.stdout + done.stderr
    )


def test_a_partial_answer_over_the_hub(consortium, tmp_path):
    plan = write_toml(tmp_path / "penalised.toml", keys(**PENALISED))
    data = consortium.files["west"].with_name("data.csv")
    whole = data.read_text()
    data.write_text(whole.replace(",III", ",II"))
    try:
        tfl_run(*consortium.launch(tmp_path / "out", study=plan))
        expected = with_own_secrets(plan, consortium.files)
    finally:
        data.write_text(whole)
    result = tfl.Result.load(tmp_path / "out")
    assert_same(result, expected)
    assert (row(result, "west").left_out, row(result, "west").used_by) == (
        "stage[III]",
        "fed_adaptive",
    )


def test_a_private_study_over_the_hub_is_paid_for_once(consortium, tmp_path):
    plan = write_toml(tmp_path / "private.toml", keys(**PRIVATE))
    before = {path: path.read_text() for path in consortium.files.values()}
    try:
        for name in ("home", "north", "south"):
            set_policy(consortium.files[name])
        tfl_run(*consortium.launch(tmp_path / "out", study=plan))
        again = with_own_secrets(plan, consortium.files)
    finally:
        for path, text in before.items():
            path.write_text(text)
    result = tfl.Result.load(tmp_path / "out")
    assert_same(result, again)
    assert row(result, "west").reason_code == "exchange_not_allowed"
    assert "on 1 private message" in tfl_run("site", "budget", consortium.files["north"]).stdout


def test_an_unregistered_key_is_refused(consortium, tmp_path):
    stranger = write_site(tmp_path, "north", sites()[0])
    tfl_run("site", "key", stranger)
    assert "does not know this site's key" in last_words(*consortium.site_start(stranger))
    assert (
        "same name or key"
        in tfl_run(
            "hub", "add", consortium.hub.folder, stranger.with_suffix(".pub"), status=2
        ).stderr
    )


def test_the_analyst_must_show_the_token_over_tls(consortium):
    with pytest.raises(HubRefused, match="401"), consortium.hub.control(token="guess") as stranger:
        stranger.start_run(launchers.build_bundle(), {})
    authority = (consortium.hub.folder / "ca.crt").read_bytes()
    for insecure, trusted in ((True, None), (False, None), (False, authority)):
        client = ControlHttpClient.from_server_address(
            consortium.hub.local_address, insecure, trusted, []
        )
        with pytest.raises(httpx.HTTPError):
            client.ListNodes(ListNodesRequest())
        client.close()
    remote = {"path": "/v1/runtime/acquire-task", "client": ("192.0.2.1", 1), "headers": []}
    assert not Gate(None, b"token").admits(remote)


FOREIGN = """
import os, pathlib
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

pathlib.Path({folder!r}, "imported-by-" + pathlib.Path.cwd().name).touch()
client, server = ClientApp(), ServerApp()

@server.main()
def main(grid, context):
    (node,) = (node.node_id for node in grid.get_nodes() if node.name == "south")
    (reply,) = grid.send_and_receive([Message(RecordDict(), node, "query.tfl")], timeout=90)
    pathlib.Path({folder!r}, "reply").write_text(reply.error.reason)
"""


def test_a_site_refuses_a_different_app(consortium, tmp_path):
    project = launchers.project()
    project["tool"]["flwr"]["app"]["components"] = {
        "serverapp": "foreign:server",
        "clientapp": "foreign:client",
    }
    files = {"pyproject.toml": write_toml(tmp_path / "app" / "p.toml", project).read_bytes()}
    foreign = build_fab_from_files(
        files | {"foreign.py": FOREIGN.format(folder=str(tmp_path)).encode()}
    )[0]
    with consortium.hub.control() as control:
        run_id = control.start_run(foreign, {})
        assert until(lambda: control.ending(run_id)) == "completed"
    assert "only its own installed flower-tfl" in (tmp_path / "reply").read_text()
    assert [path.name for path in tmp_path.glob("imported-by-*")] == ["imported-by-hub"]
    assert consortium.audit("south")[-1]["decision"] == "refused an app"


def test_a_true_exit_status(consortium, tmp_path):
    wrong = write_toml(tmp_path / "study.toml", keys(outcome="death"))
    assert (
        "no column 'death'"
        in tfl_run(*consortium.launch(tmp_path / "out", study=wrong), status=2).stderr
    )
    assert not (tmp_path / "out").exists()


FAST_CLOCK = """
import datetime, flwr.supercore.date as date
true = date.now
date.now = lambda: true() + datetime.timedelta(seconds=60)
"""


def test_a_site_names_what_keeps_it_out(consortium, tmp_path):
    site = write_site(tmp_path, "north", sites()[0])
    shutil.copy(consortium.files["north"].with_suffix(".key"), site.parent)
    start = consortium.site_start(site)
    other = Hub.create(tmp_path / "other", "127.0.0.1:1").folder / "ca.crt"
    assert f"is not signed by {other}" in last_words(*start[:-1], other)

    with running(command(*start), stderr=subprocess.PIPE, text=True) as twin:
        assert "another node is using" in next(line for line in twin.stderr if "The hub" in line)

    (tmp_path / "sitecustomize.py").write_text(FAST_CLOCK)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    words = last_words(*start, env=os.environ | {"PYTHONPATH": path})
    assert re.search(r"clock is [56]\d s ahead of the hub's", words)


def test_a_second_start_is_refused(consortium, tmp_path):
    hub = consortium.hub.folder
    for again in (("hub", "start", hub), consortium.site_start(consortium.files["south"])):
        said = tfl_run(*again, status=2).stderr
        assert "is running already" in said and "is ready" not in said
    copy = shutil.copytree(hub, tmp_path / "copy")
    assert "Address already in use" in last_words("hub", "start", copy, status=2)


def test_remove_then_add(consortium):
    hub, public = consortium.hub.folder, consortium.files["west"].with_suffix(".pub")
    (hub / "sites" / "notes.pub").write_text("not a key")
    tfl_run("hub", "remove", hub, "west")
    assert consortium.processes["west"].wait(90) == 3
    assert "has removed this site" in consortium.said("west").splitlines()[-1]
    assert "notes.pub is not a site's key" in consortium.said("hub")
    (hub / "sites" / "notes.pub").unlink()
    tfl_run("hub", "add", hub, public)
    consortium.start("west")
    until(lambda: consortium.online() == set(SOURCES))
    assert consortium.processes["hub"].poll() is None


def test_two_launches_at_once_ctrl_c_and_a_reply_that_never_left(consortium, tmp_path):
    """South's executor is paused, so its node takes the request and answers too late."""
    launch = consortium.launch(tmp_path / "out", "--source", "north", "--source", "south")
    children = psutil.Process(consortium.processes["south"].pid).children
    (executor,) = until(lambda: [one for one in children() if "site-executor" in one.cmdline()])
    before, said = len(consortium.audit("south")), tmp_path / "said"
    executor.suspend()
    try:
        with said.open("wb") as log, running(command(*launch), stderr=log) as first:
            until(lambda: "Waiting for 'south'." in said.read_text())
            assert "another launch is writing" in last_words(*launch, status=2)
            first.terminate()  # handled as Ctrl-C is, which a background job's children ignore
            assert first.wait(30) != 0
    finally:
        executor.resume()
    assert said.read_text().startswith("Waiting for 'north', 'south'.")
    assert "answers of 'north'. To ask only 'south', run the same command with --resume" in (
        said.read_text()
    )
    assert until(lambda: consortium.decisions("south")[before:]) == ["not sent"]
    assert consortium.audit("south")[-1]["sent"] is None


def test_review_and_resume_across_a_killed_site_and_a_killed_hub(consortium, tmp_path):
    launch = consortium.launch(tmp_path / "out", "--source", "north", "--source", "south")
    south = consortium.files["south"]
    write_toml(south, {"name": "south", "data": "data.csv", "policy": {"review": True}})
    assert "To ask only 'south'" in last_words(*launch, status=0)
    assert row(tfl.Result.load(tmp_path / "out"), "south").status == "pending"
    asked_north = len(consortium.audit("north"))

    def kill(name):
        family = consortium.family(name)
        consortium.processes[name].kill()
        until(lambda: not any(map(is_alive, family)), seconds=5)
        assert family

    kill("south")
    consortium.start("south")
    until(lambda: "is connected to" in consortium.said("south"))
    assert "its last node crashed" in consortium.said("south")
    kill("hub")
    consortium.start("hub")
    until(lambda: "is ready" in consortium.said("hub") and consortium.online() == set(SOURCES))
    assert "connecting again" in consortium.said("north")

    id = tfl_run("site", "review", south).stdout.split()[0]
    tfl_run("site", "review", south, id, "--approve")
    said = tfl_run(*launch, "--resume").stderr
    assert "saved answers of 'north'" in said and "Waiting for 'south'." in said
    assert len(consortium.audit("north")) == asked_north
    assert consortium.decisions("south")[-5:] == [
        *("held", "pending", "started", "approved", "answered")
    ]
    (reply,) = tmp_path.glob("out-messages/*/reply-south*")
    assert hashlib.sha256(reply.read_bytes()).hexdigest().startswith(id)
    write_toml(south, {"name": "south", "data": "data.csv"})
    three = {name: consortium.files[name] for name in ("home", "north", "south")}
    assert_same(tfl.Result.load(tmp_path / "out"), with_own_secrets(consortium.study, three))


def test_a_node_killed_in_mid_round(consortium, tmp_path):
    """It comes last, since the node stays dead. West's data are a pipe, on which it hangs."""
    data = consortium.files["west"].with_name("data.csv")
    data.unlink()
    os.mkfifo(data)
    arguments = consortium.launch(
        tmp_path / "out", "--reply-timeout", 30, "--source", "south", "--source", "west"
    )

    def being_read():
        try:
            return os.open(data, os.O_WRONLY | os.O_NONBLOCK)
        except OSError:
            return None

    with running(command(*arguments), stderr=subprocess.PIPE, stdout=subprocess.DEVNULL) as launch:
        pipe, node = until(being_read), psutil.Process(consortium.processes["west"].pid)
        for process in (node, *node.children(recursive=True)):
            process.send_signal(signal.SIGKILL)
        os.close(pipe)
        errors = launch.communicate(timeout=120)[1].decode()
    assert launch.returncode == 0 and "the study went on without: 'west'" in errors
    result = tfl.Result.load(tmp_path / "out")
    assert (
        row(result, "west").status in ("failed", "timed_out")
        and row(result, "south").status == "selected"
    )


def test_the_bundles_hold_no_code():
    ready = build_fab_from_disk(ROOT / "strategies" / "deployment")
    assert launchers.is_our_bundle(ready) and launchers.is_our_bundle(launchers.build_bundle())
    simulation = zipfile.ZipFile(BytesIO(build_fab_from_disk(ROOT / "strategies" / "simulation")))
    assert simulation.namelist() == ["pyproject.toml", ".info/CONTENT"]
    project = (ROOT / "strategies" / "deployment" / "pyproject.toml").read_bytes()
    assert tomllib.loads(project.decode())["tool"] == launchers.project()["tool"]
    shadowing = build_fab_from_files(
        {"pyproject.toml": project, "flower_tfl/clients.py": b"app = None"}
    )[0]
    assert not launchers.is_our_bundle(shadowing) and not launchers.is_our_bundle(b"no archive")
