"""Flower's own programs, each started with changes that close gaps in its open edition.

    python -m flower_tfl.runtime.flower_internals.launchers PROGRAM [Flower's arguments]

superlink      admits the Control API only with the analyst's token, and the Runtime API only
               from this machine; lets a removed site come back; notes when each was last seen;
               takes up a renewed certificate
hub-executor   starts ServerApps and nothing else
supernode      waits for the hub, says why it is not let in, and logs a reply as it leaves
site-executor  starts `clientapp` below and nothing else
clientapp      runs the installed flower_tfl; the bundle is neither unpacked nor imported

Each replaces a name inside Flower, and stops if that name is no longer there. Each ends
when the `hub start` or `site start` behind it does.
"""

import hmac
import io
import ipaddress
import os
import subprocess
import sys
import tomllib
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from flower_tfl._version import __version__
from flower_tfl.runtime.flower_internals.presence import replace
from flower_tfl.runtime.flower_internals.processes import die_with_parent, python_module

if TYPE_CHECKING:
    from flower_tfl.privacy.audit import Outbox

# A deployment's app bundle. It holds no code, data or results: only where to find our apps.


COMPONENTS = {"serverapp": "flower_tfl.strategies:app", "clientapp": "flower_tfl.clients:app"}
_ALLOWED = {"pyproject.toml", ".info/CONTENT"}


def project() -> dict[str, Any]:
    """The keys of the bundle's pyproject.toml."""
    app = {"publisher": "flower-tfl", "components": COMPONENTS, "config": {"job": ""}}
    about = {"name": "flower-tfl-deployment", "version": __version__, "dependencies": []}
    return {"project": about, "tool": {"flwr": {"app": app}}}


def build_bundle() -> bytes:
    from flwr.cli.build import build_fab_from_files

    return build_fab_from_files({"pyproject.toml": tomli_w.dumps(project()).encode()})[0]


def is_our_bundle(content: bytes) -> bool:
    """Whether a bundle names our apps and holds nothing else. It is never unpacked or run."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if set(archive.namelist()) - _ALLOWED:
                return False
            with archive.open("pyproject.toml") as file:
                keys = tomllib.loads(file.read(2**16).decode())
        return bool(keys["tool"]["flwr"]["app"]["components"] == COMPONENTS)
    except Exception:
        return False


# The programs


MODULE = "flower_tfl.runtime.flower_internals.launchers"
TOKEN_HEADER = "x-tfl-analyst-token"
TOKEN_FILE_VARIABLE = "FLOWER_TFL_TOKEN_FILE"
SITE_FILE_VARIABLE = "FLOWER_TFL_SITE_FILE"
HUB_VARIABLE = "FLOWER_TFL_HUB"
CRASHED_VARIABLE = "FLOWER_TFL_CRASHED_NODE"


class Gate:
    """ASGI middleware in front of the SuperLink. Flower itself authenticates the nodes."""

    def __init__(self, app: Any, token: bytes) -> None:
        self.app = app
        self.token = token

    def admits(self, scope: dict[str, Any]) -> bool:
        """Whether a call may pass: a node's, this machine's executor's, or the analyst's."""
        path = scope["path"]
        if path.startswith("/v1/fleet/"):
            return True
        if path.startswith("/v1/runtime/"):
            return ipaddress.ip_address(scope["client"][0]).is_loopback
        shown = dict(scope["headers"]).get(TOKEN_HEADER.encode(), b"")
        return hmac.compare_digest(shown, self.token)

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        if scope["type"] == "lifespan" or (scope["type"] == "http" and self.admits(scope)):
            await self.app(scope, receive, send)
        elif scope["type"] == "http":
            await send({"type": "http.response.start", "status": 401, "headers": []})
            await send({"type": "http.response.body", "body": b"The analyst's token is needed."})


def _superlink() -> None:
    from flwr.superlink import extensions
    from flwr.superlink.cli import flower_superlink
    from starlette.middleware import Middleware

    from flower_tfl.runtime.flower_internals.presence import (
        ExplainRefusal,
        Presence,
        ServedCertificate,
        free_removed_keys,
    )

    file = Path(os.environ[TOKEN_FILE_VARIABLE])
    gate = Middleware(Gate, token=file.read_bytes().strip())
    certificate = ServedCertificate(file.parent)
    certificate.follow_renewals()
    explanation = Middleware(ExplainRefusal, folder=file.parent)
    presence = Middleware(Presence, folder=file.parent, certificate=certificate)
    replace(extensions, "get_middleware", lambda: (gate, explanation, presence))
    free_removed_keys()
    flower_superlink()


def _executor(program: str) -> None:
    """Run Flower's executor so that it starts this one of our programs, and nothing else."""
    from flwr.supercore.cli import flower_superexec
    from flwr.supercore.constant import TASK_TYPE_TO_APPIO_API_ADDRESS_ARG, TaskType
    from flwr.supercore.superexec.executor import ExecutionSpec, LaunchResult
    from flwr.supercore.superexec.executor.subprocess_executor import SubprocessExecutor

    allowed = TaskType.CLIENT_APP if program == "clientapp" else TaskType.SERVER_APP

    def launch(_: object, spec: ExecutionSpec) -> LaunchResult:
        if spec.task_type != allowed:
            return LaunchResult.failed(f"flower-tfl runs no task of the type {spec.task_type}.")
        security = (
            ["--insecure"]
            if spec.insecure
            else ["--root-certificates", spec.root_certificates_path]
        )
        address = [TASK_TYPE_TO_APPIO_API_ADDRESS_ARG[allowed], spec.runtime_api_address]
        rest = [f"--token={spec.token}", "--parent-pid", os.getpid()]
        subprocess.Popen(python_module(MODULE, program, *address, *security, *rest))
        return LaunchResult.accepted()

    replace(SubprocessExecutor, "launch", launch)
    flower_superexec()


def _clientapp() -> None:
    import importlib

    from flwr.supernode.cli import flwr_clientapp

    from flower_tfl.clients.handler import app

    def vet(content: bytes, **_: object) -> None:
        if not is_our_bundle(content):
            _log_refused_app()
            raise PermissionError("This site runs only its own installed flower-tfl.")

    def answer(message: Any, context: Any) -> Any:
        with _outbox().replying_to(message.metadata.message_id):
            return app(message, context)

    runner = importlib.import_module("flwr.supernode.runtime.run_clientapp")
    replace(runner, "install_from_fab", vet)
    replace(runner, "get_load_client_app_fn", lambda **_: lambda *_: answer)
    flwr_clientapp()


def _outbox() -> "Outbox":
    from flower_tfl.privacy.audit import Outbox

    return Outbox.of(Path(os.environ[SITE_FILE_VARIABLE]), os.environ[HUB_VARIABLE])


def _log_refused_app() -> None:
    from flower_tfl.clients.site import Site, log

    try:
        site = Site.load(os.environ[SITE_FILE_VARIABLE])
        site._record("refused an app", detail="The hub sent an app other than flower-tfl's.")
    except Exception:  # its text would go to the hub
        log.exception("Could not write the audit log.")


def _serverapp() -> None:
    from flwr.superlink.cli import flwr_serverapp

    flwr_serverapp()


def _supernode() -> None:
    from flwr.supernode.cli import flower_supernode

    from flower_tfl.runtime.flower_internals.presence import before_sending, keep_dialling

    keep_dialling(Path.cwd(), int(os.environ[CRASHED_VARIABLE]))
    before_sending(_outbox().settle)
    flower_supernode()


PROGRAMS: dict[str, Callable[[], None]] = {
    "superlink": _superlink,
    "hub-executor": lambda: _executor("serverapp"),
    "serverapp": _serverapp,
    "supernode": _supernode,
    "site-executor": lambda: _executor("clientapp"),
    "clientapp": _clientapp,
}

if __name__ == "__main__":
    die_with_parent()
    PROGRAMS[sys.argv.pop(1)]()
