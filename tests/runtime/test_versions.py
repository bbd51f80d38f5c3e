"""What must hold on every supported Flower. CI runs this file on old versions too."""

import subprocess
import sys
from contextlib import ExitStack
from importlib import metadata

import pytest
import typer
from flwr.clientapp import ClientApp
from helpers import assert_same, go_back, of, row, with_own_secrets, write_consortium

import flower_tfl as tfl
from flower_tfl import clients
from flower_tfl.runtime.flower_internals.local_grid import InProcessGrid
from flower_tfl.runtime.flower_internals.processes import (
    child_environment,
    free_port,
    running,
    task_identity,
)
from flower_tfl.strategies import TargetedFederated

DEMO = {
    "Intercept": -0.146804782,
    "plan": 0.636389979,
    "sex[female]": 0.224624713,
    "age": 0.018241887,
    "plan:sex[female]": -0.152758289,
    "plan:age": -0.009061361,
}


def test_the_demo_gives_the_same_estimates_once_it_goes_back_to_the_glms(cli):
    ran = cli("demo", "--out", "demo")
    assert ran.status == 0
    go_back("demo/study.toml")
    assert cli(*ran.err.split("again: flower-tfl ")[1].split(), "--no-report").status == 0
    found = of(tfl.Result.load("demo"), "fed_ss").to_dict()
    assert found == pytest.approx(DEMO, abs=1e-8)


@pytest.mark.parametrize("command", ["", "respond", "launch", "hub add"])
def test_help(cli, command):
    ran = cli(*command.split(), "--help")
    assert ran.status == 0 and ran.out.startswith(f"Usage: flower-tfl {command}")


@pytest.mark.parametrize(("click", "status"), [("8.1.8", 0), ("8.2.1", 2)])
def test_an_old_typer_needs_an_old_click(cli, monkeypatch, click, status):
    monkeypatch.setattr(typer, "__version__", "0.12.5")
    monkeypatch.setattr(metadata, "version", lambda _: click)
    ran = cli("--help")
    assert ran.status == status and ('pip install "click<8.2"' in ran.err) == bool(status)


class GridWithoutNames:
    def __init__(self, grid):
        self.get_node_ids = grid.get_node_ids
        self.push_messages, self.pull_messages = grid.push_messages, grid.pull_messages


def test_a_grid_that_knows_only_ids(tmp_path):
    plan, files = write_consortium(tmp_path)
    apps = {"north": ClientApp(), "south": ClientApp()}
    clients.add_handler(apps["north"], files["north"])
    study, home = tfl.Study.load(plan), tfl.Site.load(files["home"])
    with task_identity():
        grid = GridWithoutNames(InProcessGrid(apps))
        strategy = TargetedFederated(study, home, sources=["north", "south"])
        strategy.start(grid)
        with pytest.raises(tfl.InputError, match="gives no names"):
            TargetedFederated(study, "home").start(grid)
    del files["south"]
    assert_same(strategy.result, with_own_secrets(plan, files))
    assert row(strategy.result, "south").status == "failed"


@pytest.mark.parametrize(
    "command",
    [
        "hub init hub",
        "hub start hub",
        "site start site.toml --hub 127.0.0.1:1 --ca ca.crt",
        "launch study.toml --hub hub --target site.toml --out out",
    ],
)
def test_the_hub_refuses_another_flower_with_the_command_that_mends_it(cli, monkeypatch, command):
    if metadata.version("flwr").startswith("1.42."):
        monkeypatch.setattr(metadata, "version", lambda _: "1.32.1")
    ran = cli(*command.split())
    assert ran.status == 2 and '-m pip install "flwr==1.42.*"' in ran.err


OLD_SERVER = """
import sys, flower_tfl as tfl
from flower_tfl.strategies import LegacyTargetedFederated
from flwr.server import ServerConfig, start_server

address, plan, home, out = sys.argv[1:]
strategy = LegacyTargetedFederated(tfl.Study.load(plan), tfl.Site.load(home), sources=2)
start_server(server_address=address, config=ServerConfig(num_rounds=1), strategy=strategy)
strategy.result.save(out, report=False)
"""
OLD_CLIENT = """
import socket, sys, time
from flower_tfl.clients import LegacyClient
from flwr.client import start_client

port, site = sys.argv[1:]
while socket.socket().connect_ex(("127.0.0.1", int(port))):
    time.sleep(0.2)
client = LegacyClient(site).to_client()
start_client(server_address=f"127.0.0.1:{port}", client=client, insecure=True)
"""


@pytest.mark.slow
def test_the_legacy_strategy_under_start_server(tmp_path):
    plan, files = write_consortium(tmp_path)
    port, environment = free_port(), child_environment(FLWR_HOME=str(tmp_path / "flwr"))
    with ExitStack() as stack:
        for name in ("north", "south"):
            client = [sys.executable, "-c", OLD_CLIENT, str(port), files[name]]
            stack.enter_context(running(client, env=environment))
        arguments = [f"127.0.0.1:{port}", plan, files["home"], tmp_path / "out"]
        server = [sys.executable, "-c", OLD_SERVER, *arguments]
        subprocess.run(server, env=environment, check=True, timeout=120)
    assert_same(tfl.Result.load(tmp_path / "out"), with_own_secrets(plan, files))
