"""A site's SuperNode, set up so that it runs only the installed flower_tfl, and kept connected."""

import os
import secrets
import sys
import tempfile
import time
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from pathlib import Path

import tomli_w

from flower_tfl.clients.handler import RESULTS_KEY, SITE_KEY
from flower_tfl.clients.site import Site
from flower_tfl.errors import AnalysisError
from flower_tfl.privacy.audit import Outbox
from flower_tfl.privacy.peers import own_key
from flower_tfl.privacy.site_records import load_secret
from flower_tfl.runtime.flower_internals.launchers import (
    CRASHED_VARIABLE,
    HUB_VARIABLE,
    MODULE,
    SITE_FILE_VARIABLE,
)
from flower_tfl.runtime.flower_internals.presence import (
    Cause,
    Contact,
    certificate_end,
    last_contact,
)
from flower_tfl.runtime.flower_internals.processes import (
    child_environment,
    free_port,
    python_module,
    running,
)
from flower_tfl.runtime.hub import credentials
from flower_tfl.runtime.hub.credentials import end_of
from flower_tfl.runtime.hub.hub_folder import split_address
from flower_tfl.storage import file_errors, locked, write_file

_NEWS: dict[Cause, str] = {
    "connected": "Site {name!r} is connected to {hub}.",
    "unreachable": "Cannot reach the hub at {hub} ({detail}). Trying until it answers. If it is "
    "running, check the address, the firewall, any HTTPS_PROXY here, and that it was started "
    "with --public.",
    "proxy": "The proxy that HTTPS_PROXY names does not connect to {hub} ({detail}). Trying until "
    "it does. Check that the hub is running, the proxy's login, and that it allows that port.",
    "starting": "The hub at {hub} has this site on its list, and has yet to admit it. Waiting.",
    "crashed": "The hub still counted this site as connected, since its last node crashed. That "
    "connection is now closed.",
    "busy": "The hub at {hub} counts this site as connected already, so this node waits. If the "
    "last one crashed or lost the network, that takes up to a minute. If it takes longer, another "
    "node is using {key}: stop one of them.",
}
_ENDINGS: dict[Cause, str] = {
    "authority": "the certificate of {hub} is not signed by {ca}. Ask the hub's operator for its "
    "present ca.crt. A proxy that inspects TLS has the same effect, and must let this address by.",
    "address": "the hub's certificate is not for the address {hub}. Dial the address that its "
    "operator gave to `flower-tfl hub init`.",
    "dates": "by this machine's clock, the certificate of {hub} has expired or is not valid yet. "
    "If the date here is right, the hub's operator must run `flower-tfl hub renew`.",
    "not_a_hub": "{hub} is not a hub: {detail}. Check the address and the port.",
    "clock": "this machine's clock is {detail} the hub's. Flower allows 5 s ahead and 300 s "
    "behind. Set both clocks by network time.",
    "unknown": "the hub at {hub} does not know this site's key. Send {public} to its operator, "
    "for `flower-tfl hub add`.",
    "removed": "the operator of {hub} has removed this site. To come back, ask them to run "
    "`flower-tfl hub add` on {public}.",
    "unlisted": "the SuperLink at {hub} does not have this site's key: it was never registered, "
    "or was removed. Send {public} to its operator.",
}
_PATIENCE: dict[Cause, float] = {"unlisted": 20}
"""Seconds. A SuperLink that does not say why may have just restarted, and not have its keys yet."""


def serve_site(
    site_file: Path, hub: str, authority: Path, results: Path | None, say: Callable[[str], None]
) -> None:
    """Run until interrupted, or shut out. The node only dials out; its own port is on loopback."""
    site = Site.load(site_file)
    site_file = site_file.absolute()
    split_address(hub)
    trusted_until = end_of(authority)
    warned: set[str] = set()

    def warn_of_expiry(certificate: datetime | None) -> None:
        for text in set(credentials.at_a_site(authority, trusted_until, certificate)) - warned:
            say(f"Warning: {text}")
            warned.add(text)

    own_key(site_file)
    site._peers().check()
    secret = site._own_file(".secret")
    if secret.exists():  # a new one would hide the loss of the old
        load_secret(secret)
    facts = {
        "name": site.name,
        "hub": hub,
        "ca": authority,
        "key": site._own_file(".key"),
        "public": site._own_file(".pub"),
    }
    outbox = Outbox.of(site_file, hub)
    running_already = f"the node of {site_file} is running already. Use it, or stop it first."

    with locked(outbox.folder / "lock", running_already), ExitStack() as stack:
        pulse = outbox.folder / "connected"
        stack.callback(pulse.unlink, missing_ok=True)
        outbox.abandon()
        site._record("started", detail=f"Connecting to {hub}")
        say(f"Site {site.name!r} is connecting to {hub}. Its log is {outbox.log.path}.")
        while True:
            try:
                contacts = _run_node(site_file, hub, authority, results, pulse, warn_of_expiry)
                with closing(contacts):
                    _follow(contacts, facts, say)
            finally:
                outbox.abandon()
            say(f"Site {site.name!r} has lost its connection to {hub}, and is connecting again.")


def _follow(
    contacts: Iterable[Contact], facts: Mapping[str, object], say: Callable[[str], None]
) -> None:
    """Report each change in a node's contact with the hub, until the node ends.

    Returns if it was connected then. Otherwise, or if it is shut out, raises AnalysisError.
    """
    cause = None
    since = time.monotonic()
    for contact in contacts:
        text = (_NEWS | _ENDINGS)[contact.cause].format(detail=contact.detail, **facts)
        if contact.cause != cause:
            cause = contact.cause
            since = time.monotonic()
            if cause in _NEWS:
                say(text)
        if cause in _ENDINGS and time.monotonic() - since >= _PATIENCE.get(contact.cause, 0):
            raise AnalysisError(text)
    if cause != "connected":
        raise AnalysisError(f"the node of {facts['name']!r} stopped. Flower's reason is above.")


def _run_node(
    site_file: Path,
    hub: str,
    authority: Path,
    results: Path | None,
    pulse: Path,
    on_certificate: Callable[[datetime | None], None],
) -> Generator[Contact, None, None]:
    """Run Flower's processes, yielding the latest contact with the hub every 0.2 s.

    They end when the hub forgets the node. The executor starts only once the node is connected.
    """
    with ExitStack() as stack:
        with file_errors(Path(tempfile.gettempdir()), "write"):
            home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tfl")))
        config = {SITE_KEY: str(site_file)}
        if results:
            config[RESULTS_KEY] = str(results.absolute())
        write_file(home / "node.toml", tomli_w.dumps(config))
        write_file(home / "executor.secret", secrets.token_hex(32), private=True)
        secret = ["--superexec-auth-secret-file", home / "executor.secret"]
        port = free_port()
        supernode = python_module(
            *(MODULE, "supernode", "--superlink", hub, "--root-certificates", authority.absolute()),
            *("--auth-supernode-private-key", site_file.with_suffix(".key")),
            *("--node-config", home / "node.toml", "--host", "127.0.0.1", "--port", port),
            *("--isolation", "process", *secret),
        )
        executor = python_module(
            *(MODULE, "site-executor", "--runtime-api-address", f"127.0.0.1:{port}"),
            *("--insecure", *secret),
        )
        variables = {
            "FLWR_HOME": str(home / "flwr"),
            SITE_FILE_VARIABLE: str(site_file),
            HUB_VARIABLE: hub,
            CRASHED_VARIABLE: _crashed_node(pulse),
        }
        options = {"cwd": home, "env": child_environment(**variables), "stdout": sys.stderr}
        processes = [stack.enter_context(running(supernode, **options))]
        while all(process.poll() is None for process in processes):
            time.sleep(0.2)
            on_certificate(certificate_end(home))
            contact = last_contact(home)
            if contact is not None:
                yield contact
                if contact.cause == "connected":
                    if len(processes) == 1:
                        write_file(pulse, contact.detail)
                        processes.append(stack.enter_context(running(executor, **options)))
                    with suppress(OSError):
                        os.utime(pulse)


def _crashed_node(pulse: Path) -> str:
    """The id of this site's node if it crashed within the last minute, or else "0".

    A connected node keeps touching `pulse`, which holds its id, and removes it when it stops. If
    the file is older than the hub's memory of a silent node, a connection under that id is somebody
    else's.
    """
    with suppress(OSError, ValueError):
        if time.time() - pulse.stat().st_mtime < 60:
            return str(int(pulse.read_text()))
    return "0"
