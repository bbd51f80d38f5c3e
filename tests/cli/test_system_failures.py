"""Full disks, lost secrets, reruns and Windows."""

import errno
import json
import os
import socket
import ssl
import threading
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import sites, study, write_consortium

import flower_tfl as tfl
from flower_tfl.privacy import site_records
from flower_tfl.runtime.flower_internals.presence import _not_reached
from flower_tfl.runtime.hub import credentials

RESPOND = ("respond", "request.json", "north/site.toml", "--yes", "--out")
COMBINE = ("combine", "request.json", "home/site.toml", "north.json", "--out", "out", "--no-report")


def decisions(name):
    log = Path(name, "site.audit.jsonl")
    return [json.loads(line)["decision"] for line in log.open()] if log.exists() else []


@pytest.fixture
def asked(cli, tmp_path):
    write_consortium(tmp_path, 1)
    assert cli("request", "study.toml", "home/site.toml", "--out", "request.json").status == 0


@pytest.fixture
def full(monkeypatch):
    """The folder `stick` has no room."""
    real = os.open

    def opening(path, *more, **options):
        if Path(path).parent.name == "stick":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, *more, **options)

    monkeypatch.setattr(os, "open", opening)


def test_a_full_disk_is_named_and_nothing_is_logged_as_sent(cli, asked, full):
    ran = cli(*RESPOND, "stick/north.json")
    assert ran.status == 2 and "Free some space" in ran.err and "permissions" not in ran.err
    assert decisions("north") == ["not sent"]
    assert cli("request", "study.toml", "home/site.toml", "--out", "stick/r.json").status == 2
    assert decisions("home") == ["requested", "not sent"]


def test_without_its_line_in_the_log_no_reply_is_written(cli, asked):
    Path("north/site.audit.jsonl").mkdir()
    assert cli(*RESPOND, "stick/north.json").status == 2 and not list(Path().glob("stick/*"))


def test_a_line_that_a_full_disk_cut_off_does_not_spoil_the_next(cli, asked):
    (log := Path("north/site.audit.jsonl")).write_text('{"time": "20')
    assert cli(*RESPOND, "north.json").status == 0
    assert json.loads(log.read_text().splitlines()[1])["decision"] == "answered"


def test_combine_makes_no_secret_in_place_of_a_lost_one(cli, asked):
    cli(*RESPOND, "north.json")
    backup = Path("home/site.secret").rename("backup")
    ran = cli(*COMBINE)
    assert ran.status == 2 and "site.secret, is missing" in ran.err and "changed" not in ran.err
    assert not Path("home/site.secret").exists()
    backup.rename("home/site.secret")
    assert cli(*COMBINE).status == 0


def test_a_rerun_leaves_no_figure_of_the_last(tmp_path):
    result = tfl.simulate(study(5), *sites(count=1))
    result.save(tmp_path)
    assert list(tmp_path.glob("figures/*.svg"))
    result.save(tmp_path, report=False)
    assert {path.suffix for path in tmp_path.iterdir()} == {".csv", ".json"}


def test_on_windows_no_permissions_are_claimed(cli, tmp_path, monkeypatch):
    write_consortium(tmp_path, 1)
    monkeypatch.setattr(site_records, "HAS_PERMISSIONS", False)
    request = ("request", "study.toml", "home/site.toml", "--out", "request.json")
    for command in (request, ("site", "key", "home/site.toml"), ("hub", "init", "hub")):
        assert "sets no file permissions" in cli(*command).err
    Path("home/site.secret").chmod(0o666)
    ran = cli(*request)
    assert ran.status == 0 and "permissions" not in ran.err


@pytest.mark.parametrize(
    ("days", "dialled", "is_tls", "cause"),
    [
        (825, "other.invalid", True, "address"),
        (-0.5, "localhost", True, "dates"),
        (825, "localhost", False, "not_a_hub"),
    ],
)
def test_what_is_wrong_with_a_certificate(tmp_path, monkeypatch, days, dialled, is_tls, cause):
    monkeypatch.setattr(credentials, "VALID_DAYS", days)
    credentials.make_certificates(tmp_path, "localhost")
    own = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    own.load_cert_chain(tmp_path / "server.crt", tmp_path / "server.key")

    def serve():
        with listener.accept()[0] as caller, suppress(OSError):
            if is_tls:
                own.wrap_socket(caller, server_side=True).close()
            else:
                caller.recv(4096)
                caller.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    trusted = ssl.create_default_context(cafile=tmp_path / "ca.crt")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        with pytest.raises(ssl.SSLError) as error:
            trusted.wrap_socket(
                socket.create_connection(listener.getsockname()), server_hostname=dialled
            )
    assert _not_reached(str(error.value)).cause == cause
