"""A hub: a folder of certificates and registered sites, and its state for a person or a monitor."""

import hashlib
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import tomli_w
from pydantic import Field

from flower_tfl import limits
from flower_tfl.errors import AnalysisError, InputError, quoted, warn
from flower_tfl.privacy.peers import as_pem, read_public_key
from flower_tfl.privacy.site_records import warn_if_unguarded
from flower_tfl.runtime.flower_internals.control import Control, connect
from flower_tfl.runtime.flower_internals.presence import last_sighting
from flower_tfl.runtime.hub import credentials
from flower_tfl.runtime.hub.credentials import end_of
from flower_tfl.storage import file_errors, read_text, staged_folder, write_file
from flower_tfl.strategies.server_app import Job, JobProgress, progress_path
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import SETTINGS_FORMAT, Format, Settings, Text, Whole

# A hub: a folder of certificates and registered sites.


class HubFile(Settings):
    """The keys of hub.toml. `host` and `port` are what the sites dial."""

    format: Format = SETTINGS_FORMAT
    host: Text
    port: Annotated[Whole, Field(ge=1, le=65535)]


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"([A-Za-z0-9.-]+):([0-9]{1,5})", address)
    if match is None or not 0 < int(match[2]) < 65536:
        raise InputError(
            f"the address {address!r} should be HOST:PORT, as in hub.example.org:8443."
        )
    return match[1], int(match[2])


@dataclass(frozen=True)
class Hub:
    """A hub's folder, with its certificates, its token and its sites' public keys."""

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

    def sites(self, on_damage: Callable[[str], None] = warn) -> dict[str, bytes]:
        """The registered sites' public keys, by name. One damaged file shuts out no other site."""
        keys = {}
        for path in sorted(self.folder.glob("sites/*.pub")):
            try:
                name, key = read_public_key(path)
                keys[name] = as_pem(key)
            except InputError:
                if path.exists():
                    on_damage(f"{path} is not a site's key. Delete it, and add that site again.")
        return keys

    def add_site(self, key_file: Path) -> str:
        """Register the site of a .pub file, and return its name."""
        name, key = read_public_key(key_file)
        for other, known in self.sites().items():
            same_name = other == name
            same_key = known == as_pem(key)
            if same_name != same_key:
                raise InputError(
                    f"{key_file}: the hub has {other!r} with the same name or key. Run "
                    f"`flower-tfl hub remove` on it first."
                )
        write_file(self._key_file(name), read_text(key_file, limits.SETTINGS_BYTES))
        return name

    def remove_site(self, name: str) -> None:
        file = self._key_file(name)
        if not file.exists():
            raise InputError(
                f"{self.folder} has no site {name!r}. It has: {', '.join(self.sites())}."
            )
        with file_errors(file, "remove"):
            file.unlink()

    def _key_file(self, name: str) -> Path:
        return self.folder / "sites" / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.pub"

    def control(self, token: str | None = None) -> AbstractContextManager[Control]:
        """Connect to the running hub as its analyst, or with another `token`."""
        authority = read_text(self.folder / "ca.crt", limits.SETTINGS_BYTES).encode()
        if token is None:
            token = read_text(self.folder / "analyst.token", limits.SETTINGS_BYTES).strip()
        return connect(self.local_address, authority, token)


# The state of a hub, for a person or a monitor.


WELL = 0
NEEDS_ATTENTION = 1
DOWN = AnalysisError.exit_status
BEFORE_VERSIONS = "before 0.3.0"
JOBS_SEARCHED = 50


@dataclass(frozen=True)
class SiteStatus:
    """A site as the hub knows it. None means that something is not known.

    `reply` is the status of its reply to the latest launch that asked it.
    """

    name: str
    connected: bool
    last_seen: str | None
    version: str | None
    extras: list[str] | None
    reply: str | None
    pending: bool


@dataclass(frozen=True)
class RunningStudy:
    study: str
    name: str | None
    target: str
    started: str
    waiting_for: list[str]


@dataclass(frozen=True)
class HubStatus:
    """All that `hub status` shows. Its fields are the keys of --json, and times are in UTC."""

    running: bool
    certificate_ends: str
    authority_ends: str
    studies: list[RunningStudy]
    sites: list[SiteStatus]
    warnings: list[str]
    exit_status: int


def status_of_hub(hub: Hub) -> HubStatus:
    """The hub's state, from its folder and, if it is running, from Flower."""
    warnings: list[str] = []
    keys = hub.sites(warnings.append)
    certificate_end = end_of(hub.folder / "server.crt")
    is_up = True
    online: set[bytes] = set()
    jobs: list[Path] = []
    try:
        with hub.control() as control:
            online = {key for key, node in control.nodes().items() if node.status == "online"}
            names = [config.get("job") for config in control.unfinished_runs()]
            jobs = [hub.folder / "jobs" / f"{name}.toml" for name in names]
    except AnalysisError as error:
        is_up = False
        if certificate_end > datetime.now(UTC):  # or else that is why, and is told below
            warnings.append(str(error))
    replies = _latest_replies(hub, jobs)
    sites = [
        _site(hub, name, keys[name], keys[name] in online, replies.get(name))
        for name in sorted(keys)
    ]
    away = [site.name for site in sites if not site.connected]
    if is_up and away:
        warnings.append(f"not connected: {quoted(away, 40)}.")
    warnings += credentials.at_the_hub(hub.folder)
    if not is_up:
        exit_status = DOWN
    elif warnings:
        exit_status = NEEDS_ATTENTION
    else:
        exit_status = WELL
    return HubStatus(
        running=is_up,
        certificate_ends=_in_utc(certificate_end.timestamp()),
        authority_ends=_in_utc(end_of(hub.folder / "ca.crt").timestamp()),
        studies=list(_studies(jobs)),
        sites=sites,
        warnings=warnings,
        exit_status=exit_status,
    )


def _site(hub: Hub, name: str, key: bytes, connected: bool, reply: str | None) -> SiteStatus:
    pending = reply in ("awaited", "awaiting_review")
    seen = last_sighting(hub.folder, key)
    if seen is None:
        return SiteStatus(name, connected, None, None, None, reply, pending)
    version = seen.version or BEFORE_VERSIONS
    extras = seen.extras if seen.version else None
    return SiteStatus(name, connected, _in_utc(seen.time), version, extras, reply, pending)


def _progress(file: Path) -> JobProgress | None:
    with suppress(OSError, ValueError):
        return JobProgress.model_validate_json(file.read_bytes())
    return None


def _latest_replies(hub: Hub, running: list[Path]) -> dict[str, str]:
    """The status of each site's reply to the latest job that asked it."""
    statuses: dict[str, str] = {}
    running_files = list(map(progress_path, running))
    files = sorted(hub.folder.glob("jobs/*.progress.json"), key=lambda file: file.stat().st_mtime)
    for file in files[-JOBS_SEARCHED:]:
        if progress := _progress(file):
            status = "awaited" if file in running_files else "timed_out"
            statuses |= dict.fromkeys(progress.awaited, status)
            statuses |= progress.statuses
    return statuses


def _studies(job_files: list[Path]) -> Iterator[RunningStudy]:
    for file in filter(Path.exists, job_files):
        job = Job.load(file)
        progress = _progress(progress_path(file))
        name = None
        with suppress(InputError):  # its file may have been moved since
            name = Study.load(file.parent / job.study).name
        waiting = list(job.sources) if progress is None else progress.awaited
        target = job.target_node or job.target or ""
        yield RunningStudy(job.study, name, target, _in_utc(file.stat().st_mtime), waiting)


def _in_utc(timestamp: float) -> str:
    return datetime.fromtimestamp(timestamp, UTC).isoformat(timespec="seconds")
