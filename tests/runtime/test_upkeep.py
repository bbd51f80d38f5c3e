"""A hub's certificates, and what it knows of its sites, without starting it."""

import json
import socket
import ssl
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import PENALISED, study
from private_networks import PRIVATE

from flower_tfl.privacy.peers import make_key
from flower_tfl.runtime.flower_internals import presence
from flower_tfl.runtime.flower_internals.presence import digest_of
from flower_tfl.runtime.flower_internals.processes import free_port
from flower_tfl.runtime.hub import credentials
from flower_tfl.runtime.hub import credentials as expiry
from flower_tfl.runtime.hub.hub_folder import Hub
from flower_tfl.runtime.hub.launch import unready_sites
from flower_tfl.storage import locked, write_file


@pytest.fixture
def new_hub(cli, monkeypatch):
    def make(days=825, authority_days=3653):
        with monkeypatch.context() as then:
            then.setattr(credentials, "VALID_DAYS", days)
            then.setattr(credentials, "AUTHORITY_DAYS", authority_days)
            return Hub.create(Path("hub"), f"127.0.0.1:{free_port()}")

    return make


def is_trusted(hub, authority):
    """By a real handshake."""
    own = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    own.load_cert_chain(hub.folder / "server.crt", hub.folder / "server.key")
    trusted = ssl.create_default_context(cadata=authority)
    trusted.verify_flags |= ssl.VERIFY_X509_STRICT
    here, there = socket.socketpair()

    def serve():
        with suppress(OSError), own.wrap_socket(there, server_side=True) as caller:
            caller.recv(1)

    threading.Thread(target=serve, daemon=True).start()
    with (
        suppress(ssl.SSLCertVerificationError),
        trusted.wrap_socket(here, server_hostname="localhost"),
    ):
        return True
    return False


def test_an_expired_certificate_is_renewed_with_no_action_at_the_sites(cli, new_hub):
    hub = new_hub(days=-0.5)
    at_the_sites = Path("hub/ca.crt").read_text()
    assert not is_trusted(hub, at_the_sites)
    for command, status in (("start", 2), ("status", 3)):
        done = cli("hub", command, "hub")
        assert done.status == status and "expired on" in done.err and "hub renew" in done.err
    assert "need do nothing" in cli("hub", "renew", "hub").out
    assert is_trusted(hub, at_the_sites) and not expiry.at_the_hub(hub.folder)


@pytest.mark.parametrize("days", [30, -0.5])
def test_an_older_hub_gets_a_new_authority_without_shutting_a_site_out(cli, new_hub, days):
    hub, old = new_hub(days, authority_days=days), Path("hub/ca.crt").read_text()
    Path("hub/ca.key").unlink()  # as before version 0.3.0
    (warning,) = expiry.at_the_hub(hub.folder)
    assert "--authority" in warning and "--authority" in cli("hub", "renew", "hub").err
    with locked(hub.folder / "hub.lock", ""):
        assert "Stop it first" in cli("hub", "renew", "hub", "--authority").err
    for _ in range(2):  # a second time by mistake
        assert cli("hub", "renew", "hub", "--authority").status == 0
    new = Path("hub/ca.crt").read_text()
    assert is_trusted(hub, old) == is_trusted(hub, new) == (days > 0)
    assert "Only sites with the new ca.crt" in cli("hub", "renew", "hub").out
    assert is_trusted(hub, new) and not is_trusted(hub, old)
    assert not expiry.at_the_hub(hub.folder)


@pytest.mark.parametrize(
    ("days", "authority_days", "words"),
    [(61, 181, ""), (59, 181, "hub renew"), (825, 179, "ca.crt")],
)
def test_both_ends_warn_in_good_time(new_hub, days, authority_days, words):
    folder = new_hub(days, authority_days).folder
    ends = [credentials.end_of(folder / name) for name in ("ca.crt", "server.crt")]
    assert ends[1] <= ends[0]
    for said in (expiry.at_the_hub(folder), expiry.at_a_site(Path("ca.crt"), *ends)):
        assert len(said) == bool(words) and words in "".join(said)


@pytest.fixture
def hub(new_hub):
    """Its sites are of every kind, and one has never connected."""
    made = new_hub()
    nodes = {"full": ("0.3.0", ["private", "learnt"]), "bare": ("0.3.0", []), "old": ("", [])}
    for name in (*nodes, "new"):
        make_key(Path(f"{name}.toml"), name)
        made.add_site(Path(f"{name}.pub"))
    for name, (version, extras) in nodes.items():
        seen = json.dumps({"time": time.time(), "version": version, "extras": extras})
        write_file(made.folder / presence.SEEN_FOLDER / digest_of(made.sites()[name]), seen)
    return made


def test_the_status_of_a_hub_that_is_down(cli, hub):
    done = cli("hub", "status", "hub", "--json")
    found = json.loads(done.out)
    assert done.status == found["exit_status"] == 3 and not found["running"]
    versions = {site["name"]: site["version"] for site in found["sites"]}
    assert versions == {"bare": "0.3.0", "full": "0.3.0", "new": None, "old": "before 0.3.0"}
    done = cli("hub", "status", "hub")
    assert "The hub is down" in done.out and "never" in done.out and "hub start" in done.err


@pytest.mark.parametrize(
    ("keys", "peers", "named"),
    [
        ({}, (), []),
        ({"exchange": "summary"}, (), ["perhaps too old for this study: 'old'."]),
        (PENALISED, (), ["0.3.0: 'old'."]),
        ({"eligibility": {"age": [60, 75]}}, (), ["0.3.0: 'old'."]),
        ({"eligibility": {"age": {"from": 60}}}, (), ["0.4.0: 'bare', 'full', 'old'."]),
        (PRIVATE, (), ["0.3.0: 'old'.", "'private', which this study needs: 'bare'."]),
        (PENALISED | {"adjustment": "learnt"}, (), ["'old'.", "needs: 'bare'."]),
        ({}, ("full", "bare", "old"), ["0.3.0: 'old'.", "the request: 'new'."]),
    ],
)
def test_sites_that_cannot_answer_are_named(hub, keys, peers, named):
    said = list(unready_sites(hub, study(**keys), list(hub.sites()), peers))
    assert all(words in text for words, text in zip(named, said, strict=True))
