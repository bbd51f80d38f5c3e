"""Running a hub: its SuperLink and executor, with Flower's nodes kept the same as its sites."""

import errno
import os
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import UTC, datetime

from flower_tfl.errors import AnalysisError, InputError, TFLError
from flower_tfl.privacy.site_records import check_private
from flower_tfl.runtime.flower_internals.control import HubRefused, HubUnreachable
from flower_tfl.runtime.flower_internals.launchers import MODULE, TOKEN_FILE_VARIABLE
from flower_tfl.runtime.flower_internals.presence import note_members
from flower_tfl.runtime.flower_internals.processes import child_environment, python_module, running
from flower_tfl.runtime.hub import credentials
from flower_tfl.runtime.hub.credentials import end_of
from flower_tfl.runtime.hub.hub_folder import Hub
from flower_tfl.storage import file_errors, locked

START_SECONDS = 90
RETRY_SECONDS = 10
Say = Callable[[str], None]


def serve(hub: Hub, everywhere: bool, say: Say) -> None:
    """Run the hub's SuperLink and executor until interrupted."""
    folder = hub.folder
    port = hub.settings.port
    host = "0.0.0.0" if everywhere else "127.0.0.1"
    for name in ("analyst.token", "executor.secret", "server.key"):
        with file_errors(folder / name, "read"):
            check_private(folder / name)
    secret = ["--superexec-auth-secret-file", folder / "executor.secret"]
    superlink = python_module(
        *(MODULE, "superlink", "--host", host, "--port", port),
        *("--enable-supernode-auth", "--isolation", "process"),
        *("--ssl-ca-certfile", folder / "ca.crt", "--ssl-certfile", folder / "server.crt"),
        *("--ssl-keyfile", folder / "server.key", "--disable-runtime-dependency-installation"),
        *secret,
    )
    executor = python_module(
        *(MODULE, "hub-executor", "--runtime-api-address", hub.local_address),
        *("--root-certificates", folder / "ca.crt", *secret),
    )
    environment = child_environment(
        FLWR_HOME=str(folder / "flwr"), **{TOKEN_FILE_VARIABLE: str(folder / "analyst.token")}
    )
    with ExitStack() as stack:
        running_already = f"the hub {folder} is running already. Use it, or stop it first."
        stack.enter_context(locked(folder / "hub.lock", running_already))
        _check_port(host, port)
        if end_of(folder / "server.crt") < datetime.now(UTC):
            raise InputError(" Also, ".join(credentials.at_the_hub(folder)))
        note_members(folder, list(hub.sites(lambda damage: None).values()))
        with file_errors(folder / "hub.log", "write"):
            log = stack.enter_context((folder / "hub.log").open("ab"))
        options = {"cwd": folder, "env": environment, "stdout": log, "stderr": log}
        processes = [stack.enter_context(running(superlink, **options))]

        def check_alive() -> None:
            if any(process.poll() is not None for process in processes):
                raise AnalysisError(f"the hub stopped. Flower's reason is in {folder / 'hub.log'}.")

        _wait_for_gate(hub, check_alive)
        processes.append(stack.enter_context(running(executor, **options)))
        where = "every interface" if everywhere else "127.0.0.1 only"
        _follow_sites(hub, f"The hub is ready on port {port} ({where}), for", check_alive, say)


def _check_port(host: str, port: int) -> None:
    """Raise InputError unless the port is free: what listens there could pass for this hub."""
    try:
        with socket.create_server((host, port)):
            pass
    except OSError as error:
        way_out = (
            "Stop the program that uses it"
            if error.errno == errno.EADDRINUSE
            else "Run the hub as a user who may use it"
        )
        raise InputError(
            f"cannot listen on port {port} ({os.strerror(error.errno or 0)}). {way_out}, or change "
            "'port' in the hub's hub.toml and tell the sites."
        ) from None


def _wait_for_gate(hub: Hub, check_alive: Callable[[], None]) -> None:
    """Wait until the hub turns away a caller without the token. Raises if it admits one."""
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


def _follow_sites(hub: Hub, opening: str, check_alive: Callable[[], None], say: Say) -> None:
    """Keep Flower's nodes the same as the hub's registered sites, for as long as it runs.

    No change of the list stops the hub. What cannot be done is said once, and tried again.
    """
    known = None
    announced = None
    retry_at = None
    warned: set[str] = set()
    while True:
        problems: list[str] = []
        sites = hub.sites(problems.append)
        if sites != known or (retry_at is not None and time.monotonic() > retry_at):
            admitted, failures = _synchronise(hub, sites)
            known = sites
            retry_at = time.monotonic() + RETRY_SECONDS if failures else None
            problems += failures
            check_alive()
            if admitted is not None and admitted != announced:
                say(f"{opening}: {', '.join(admitted) or 'no site'}.")
                opening = "The hub's sites are now"
                announced = admitted
        try:
            problems += credentials.at_the_hub(hub.folder)
        except InputError as error:
            problems.append(str(error))
        for problem in problems:
            if problem not in warned:
                say(f"Warning: {problem}")
                warned.add(problem)
        time.sleep(0.5)
        check_alive()


def _synchronise(hub: Hub, sites: dict[str, bytes]) -> tuple[dict[str, bytes] | None, list[str]]:
    """Register and unregister nodes so as to match `sites`.

    Returns the sites that Flower now admits, or None if it did not say, and what went wrong.
    """
    failures = []
    try:
        note_members(hub.folder, list(sites.values()))
    except InputError as error:  # a full disk must not keep a removed site in
        failures.append(str(error))
    try:
        with hub.control() as control:
            for key, node in control.nodes().items():
                if sites.get(node.name) != key:
                    control.unregister(node.node_id)
            admitted = {node.name: key for key, node in control.nodes().items()}
    except TFLError as error:
        return None, [*failures, f"Flower does not have the new list of sites yet: {error}"]
    for name in sorted(sites.keys() - admitted.keys()):
        try:
            with hub.control() as control:
                control.register(name, sites[name])
            admitted[name] = sites[name]
        except TFLError as error:
            failures.append(f"the site {name!r} is not admitted: {error}")
    return dict(sorted(admitted.items())), failures
