"""A hub: a folder of certificates and registered sites, and the SuperLink that runs from it."""

import hashlib
import re
import secrets
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tomli_w
from pydantic import Field

from flower_tfl import limits
from flower_tfl.clients.secret import check_private, warn_if_unguarded
from flower_tfl.errors import AnalysisError, InputError
from flower_tfl.flower_internals.control import Control, HubRefused, HubUnreachable, connect
from flower_tfl.flower_internals.launchers import MODULE, TOKEN_FILE_VARIABLE
from flower_tfl.flower_internals.processes import child_environment, python_module, running
from flower_tfl.network import credentials
from flower_tfl.storage import read_text, staged_folder, write_file
from flower_tfl.study.settings import SETTINGS_FORMAT, Format, Settings, Text, Whole

START_SECONDS = 90


class HubFile(Settings):
    """`host` and `port` are what the sites dial."""

    format: Format = SETTINGS_FORMAT
    host: Text
    port: Annotated[Whole, Field(ge=1, le=65535)]


def split_address(address: str) -> tuple[str, int]:
    found = re.fullmatch(r"([A-Za-z0-9.-]+):([0-9]{1,5})", address)
    if found is None or not 0 < int(found[2]) < 65536:
        raise InputError(
            f"the address {address!r} should be HOST:PORT, as in hub.example.org:8443."
        )
    return found[1], int(found[2])


@dataclass(frozen=True)
class Hub:
    folder: Path
    settings: HubFile

    @classmethod
    def create(cls, folder: Path, address: str) -> "Hub":
        host, port = split_address(address)
        if (folder / "hub.toml").exists():
            raise InputError(
                f"{folder} is a hub already, and the sites trust its certificate. Choose another "
                "folder."
            )
        with staged_folder(folder) as scratch:
            credentials.make_certificates(scratch, host)
            for name in ("analyst.token", "executor.secret"):
                write_file(scratch / name, secrets.token_hex(32), private=True)
            keys = {"format": SETTINGS_FORMAT, "host": host, "port": port}
            write_file(scratch / "hub.toml", tomli_w.dumps(keys))
        warn_if_unguarded(folder / "analyst.token")
        return cls.load(folder)

    @classmethod
    def load(cls, folder: Path) -> "Hub":
        if not (folder / "hub.toml").is_file():
            raise InputError(f"{folder} is not a hub. Make one with `flower-tfl hub init`.")
        return cls(folder.absolute(), HubFile.load(folder / "hub.toml"))

    @property
    def local_address(self) -> str:
        return f"127.0.0.1:{self.settings.port}"

    def sites(self) -> dict[str, bytes]:
        """The registered sites' public keys, by name."""
        return dict(map(credentials.read_site_key, sorted(self.folder.glob("sites/*.pub"))))

    def add_site(self, key_file: Path) -> str:
        name, key = credentials.read_site_key(key_file)
        for other, known in self.sites().items():
            if (other == name) != (known == key):
                raise InputError(
                    f"{key_file}: the hub has {other!r} with the same name or key. Run "
                    f"`flower-tfl hub remove` on it first."
                )
        write_file(self._key_file(name), read_text(key_file, limits.SETTINGS_BYTES))
        return name

    def remove_site(self, name: str) -> None:
        if not self._key_file(name).exists():
            raise InputError(
                f"{self.folder} has no site {name!r}. It has: {', '.join(self.sites())}."
            )
        self._key_file(name).unlink()

    def _key_file(self, name: str) -> Path:
        return self.folder / "sites" / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.pub"

    def control(self, token: str | None = None) -> AbstractContextManager[Control]:
        authority = read_text(self.folder / "ca.crt", limits.SETTINGS_BYTES).encode()
        if token is None:
            token = read_text(self.folder / "analyst.token", limits.SETTINGS_BYTES).strip()
        return connect(self.local_address, authority, token)


def serve(hub: Hub, everywhere: bool, say: Callable[[str], None]) -> None:
    """Run the SuperLink until interrupted, keeping its nodes the same as the hub's list."""
    folder = hub.folder
    for name in ("analyst.token", "executor.secret", "server.key"):
        check_private(folder / name)
    secret = ["--superexec-auth-secret-file", folder / "executor.secret"]
    superlink = python_module(
        *(MODULE, "superlink", "--host", "0.0.0.0" if everywhere else "127.0.0.1"),
        *("--port", hub.settings.port, "--enable-supernode-auth", "--isolation", "process"),
        *("--ssl-ca-certfile", folder / "ca.crt", "--ssl-certfile", folder / "server.crt"),
        *("--ssl-keyfile", folder / "server.key", "--disable-runtime-dependency-installation"),
        *secret,
    )
    executor = python_module(
        *(MODULE, "hub-executor", "--runtime-api-address", hub.local_address),
        *("--root-certificates", folder / "ca.crt", *secret),
    )
    variables = {
        "FLWR_HOME": str(folder / "flwr"),
        TOKEN_FILE_VARIABLE: str(folder / "analyst.token"),
    }
    with ExitStack() as stack:
        log = stack.enter_context((folder / "hub.log").open("ab"))
        options = {
            "cwd": folder,
            "env": child_environment(**variables),
            "stdout": log,
            "stderr": log,
        }
        processes = [stack.enter_context(running(superlink, **options))]

        def check_alive() -> None:
            if any(process.poll() is not None for process in processes):
                raise AnalysisError(
                    f"the hub stopped. Is port {hub.settings.port} in use? See "
                    f"{folder / 'hub.log'}."
                )

        _wait_for_gate(hub, check_alive)
        processes.append(stack.enter_context(running(executor, **options)))
        known = _synchronise(hub)
        check_alive()
        where = "every interface" if everywhere else "127.0.0.1 only"
        say(
            f"The hub is ready on port {hub.settings.port} ({where}), for: "
            f"{', '.join(known) or 'no site yet'}."
        )
        while True:
            time.sleep(0.5)
            check_alive()
            if hub.sites() != known:
                known = _synchronise(hub)
                say(f"The hub's sites are now: {', '.join(known) or 'none'}.")


def _wait_for_gate(hub: Hub, check_alive: Callable[[], None]) -> None:
    """The hub is up once it turns away a caller without the token. If it does not, stop."""
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        check_alive()
        try:
            with suppress(HubUnreachable):
                with hub.control(token="none") as stranger:
                    stranger.nodes()
                raise AnalysisError(
                    "the SuperLink admits callers without the token, so it was stopped."
                )
        except HubRefused:
            return
        time.sleep(0.2)
    raise AnalysisError(f"the hub did not start. See {hub.folder / 'hub.log'}.")


def _synchronise(hub: Hub) -> dict[str, bytes]:
    sites = hub.sites()
    with hub.control() as control:
        nodes = control.nodes()
        for key, node in nodes.items():
            if sites.get(node.name) != key:
                control.unregister(node.node_id)
        for name, key in sites.items():
            if key not in nodes or nodes[key].name != name:
                control.register(name, key)
    return sites
