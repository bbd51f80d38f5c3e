"""From an empty folder, as docs/deployment.md has it: a sealed study over a neutral hub.

The target is `home`. `north` reads from PostgreSQL and dials through a proxy, and `south` reviews.
"""

import json
import os
import re
import select
import socket
import socketserver
import ssl
import subprocess
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from helpers import BIN, PENALISED, assert_same, keys, sites, until, write_site, write_toml
from peer_networks import set_keys
from postgres import PASSWORD

import flower_tfl as tfl
from flower_tfl.runtime.flower_internals.processes import free_port, running
from flower_tfl.runtime.hub import credentials

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sealed network")]


@contextmanager
def proxy_to(port):
    """An HTTP proxy that wants a login, and connects only to that port of this machine."""
    tunnels = []

    class Tunnel(socketserver.BaseRequestHandler):
        def handle(self):
            asked = self.request.recv(4096)
            if f"CONNECT localhost:{port} ".encode() not in asked or b"bWU6cHc=" not in asked:
                return self.request.sendall(b"HTTP/1.1 407 Login needed\r\n\r\n")
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as hub:
                self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                tunnels.append(asked)
                other = {hub: self.request, self.request: hub}
                while content := (ready := select.select(list(other), [], [])[0][0]).recv(2**16):
                    other[ready].sendall(content)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Tunnel) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_address[1]}", tunnels
        server.shutdown()


def said(name):
    return Path(f"{name}.log").read_text()


def test_two_sealed_studies_with_a_renewal_between(cli, postgres, tmp_path, monkeypatch):
    def run(command):
        done = cli(*command.split())
        assert done.status == 0, done.err
        return done

    def start(name, command, **variables):
        own = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
        with Path(f"{name}.log").open("wb") as log:
            options = {"stdout": log, "stderr": subprocess.STDOUT, "env": own | variables}
            return stack.enter_context(running([BIN / "flower-tfl", *command.split()], **options))

    def status():
        done = cli("hub", "status", "hub", "--json")
        found = json.loads(done.out)
        assert done.status == found["exit_status"]
        return found | {site["name"]: site for site in found["sites"]}

    def launched(plan, *more):
        line = f"launch {plan} --hub hub --target-node home --out relayed {' '.join(more)}"
        process = start("launch", line)
        (going,) = until(lambda: status()["studies"])
        assert going["study"].endswith(plan) and going["target"] == "home"
        assert process.wait(240) == 0, said("launch")
        return tfl.Result.load(Path("results", re.search(r"folder (\w{12})", said("launch"))[1]))

    target, sources = sites()
    write_site(tmp_path, "home", target)
    write_site(tmp_path, "south", sources["south"], policy={"review": True})
    postgres.load("cohort", sources["north"])
    database = {
        "url": postgres.url,
        "password_env": "TFL_PASSWORD",
        "query": "SELECT * FROM cohort",
    }
    write_toml(Path("north/site.toml"), {"name": "north", "database": database})
    write_toml(Path("first.toml"), keys(**PENALISED))
    write_toml(Path("second.toml"), keys(**PENALISED, modifiers=["ckd"]))

    with monkeypatch.context() as two_years_ago:
        two_years_ago.setattr(credentials, "VALID_DAYS", 20)
        run(f"hub init hub --address localhost:{(port := free_port())}")
    for name, peers in {"home": ["north", "south"], "north": ["home"], "south": ["home"]}.items():
        run(f"site key {name}/site.toml")
        run(f"hub add hub {name}/site.pub")
        set_keys(Path(name, "site.toml"), peers={one: f"../{one}/site.pub" for one in peers})

    with ExitStack() as stack:
        proxy, tunnels = stack.enter_context(proxy_to(port))
        start("hub", "hub start hub")
        node = f"site start {{}}/site.toml --hub localhost:{port} --ca hub/ca.crt"
        start("home", node.format("home") + " --results results")
        start("south", node.format("south"))
        without_login = start("north", node.format("north"), HTTPS_PROXY=f"http://{proxy}")
        until(lambda: "407 Login needed" in said("north") and "ready" in said("hub"))
        assert "'north'" in status()["warnings"][0] and status()["north"]["last_seen"] is None
        without_login.terminate()
        without_login.wait(30)
        start("north", node.format("north"), HTTPS_PROXY=f"http://me:pw@{proxy}")
        until(lambda: all(site["connected"] for site in status()["sites"]))
        assert tunnels and status()["north"]["version"] == tfl.__version__
        assert "learnt" in status()["north"]["extras"] and status()["exit_status"] == 1

        assert list(launched("first.toml").sites().status) == ["target", "selected", "pending"]
        assert "south: awaiting review, under seal" in said("launch")
        assert [site["pending"] for site in status()["sites"]] == [False, False, True]
        assert all("certificate expires" in said(name) for name in ("hub", "launch", "north"))
        held = re.search(r"\b[0-9a-f]{8,}\b", run("site review south/site.toml").out)[0]
        assert "Rows used" in run(f"site review south/site.toml {held}").out
        run(f"site review south/site.toml {held} --approve")
        first = launched("first.toml", "--resume")

        run("hub renew hub")
        renewed = Path("hub/server.crt").read_text()
        until(lambda: ssl.get_server_certificate(("127.0.0.1", port)) == renewed)
        set_keys(Path("south/site.toml"), policy={})
        second = launched("second.toml")
        assert "expires" not in said("launch") and "lost its connection" not in said("north")
        assert re.search(r"south +yes .* answered", run("hub status hub").out)

    for result, plan in ((first, "first.toml"), (second, "second.toml")):
        assert_same(result, tfl.simulate(plan, target, sources, target_name="home"), 1e-6)
    at_the_hub = [*Path("hub").rglob("*"), *Path("relayed-messages").rglob("*")]
    assert not any(b"augmentation" in file.read_bytes() for file in at_the_hub if file.is_file())
    everywhere = (file for file in Path().rglob("*") if file.is_file())
    assert not any(PASSWORD.encode() in file.read_bytes() for file in everywhere)
