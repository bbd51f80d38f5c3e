"""A site's SuperNode, set up so that it runs only the installed flower_tfl."""

import secrets
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import tomli_w

from flower_tfl.clients.handler import RESULTS_KEY, SITE_KEY
from flower_tfl.clients.secret import check_private, load_secret
from flower_tfl.clients.site import Site, beside, record
from flower_tfl.errors import AnalysisError, InputError
from flower_tfl.flower_internals.launchers import MODULE, SITE_FILE_VARIABLE
from flower_tfl.flower_internals.processes import (
    child_environment,
    free_port,
    python_module,
    running,
)
from flower_tfl.network.credentials import check_authority
from flower_tfl.network.hub import split_address
from flower_tfl.storage import write_file


def serve_site(
    site_file: Path, hub: str, authority: Path, results: Path | None, say: Callable[[str], None]
) -> None:
    """Run until interrupted. The node only dials out; its own port is on loopback."""
    site, site_file = Site.load(site_file), site_file.absolute()
    split_address(hub)
    check_authority(authority)
    if not (key := beside(site, ".key")).exists():
        raise InputError(f"{key} is missing. Run `flower-tfl site key {site_file}` first.")
    check_private(key)
    if (own := beside(site, ".secret")).exists():  # a new one would hide the loss of the old
        load_secret(own)
    record(site, "started", detail=f"Connecting to {hub}")

    with tempfile.TemporaryDirectory(prefix="tfl") as scratch, ExitStack() as stack:
        home, port = Path(scratch), free_port()
        config = {SITE_KEY: str(site_file)} | (
            {RESULTS_KEY: str(results.absolute())} if results else {}
        )
        write_file(home / "node.toml", tomli_w.dumps(config))
        write_file(home / "executor.secret", secrets.token_hex(32), private=True)
        secret = ["--superexec-auth-secret-file", home / "executor.secret"]
        supernode = python_module(
            *(MODULE, "supernode", "--superlink", hub, "--root-certificates", authority.absolute()),
            *("--auth-supernode-private-key", key, "--node-config", home / "node.toml"),
            *("--host", "127.0.0.1", "--port", port, "--isolation", "process", *secret),
        )
        executor = python_module(
            MODULE,
            "site-executor",
            "--runtime-api-address",
            f"127.0.0.1:{port}",
            "--insecure",
            *secret,
        )
        variables = {"FLWR_HOME": str(home / "flwr"), SITE_FILE_VARIABLE: str(site_file)}
        options = {"cwd": home, "env": child_environment(**variables), "stdout": sys.stderr}
        processes = [stack.enter_context(running(supernode, **options))]
        say(
            f"Site {site.name!r} is connecting to {hub}. Its log is {beside(site, '.audit.jsonl')}."
        )
        while all(process.poll() is None for process in processes):
            if len(processes) == 1 and _is_listening(port):
                processes.append(stack.enter_context(running(executor, **options)))
            time.sleep(0.2)
    raise AnalysisError(
        f"the node of {site.name!r} stopped; Flower's reason is above. If the hub refused its key, "
        f"send {beside(site, '.pub')} to the hub's operator for `flower-tfl hub add`."
    )


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
