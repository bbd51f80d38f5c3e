"""The state of a hub, for a person or a monitor."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from flower_tfl.errors import AnalysisError, InputError, quoted
from flower_tfl.runtime.flower_internals.presence import last_sighting
from flower_tfl.runtime.hub import expiry
from flower_tfl.runtime.hub.credentials import end_of
from flower_tfl.runtime.hub.hub_folder import Hub
from flower_tfl.strategies.server_app import Job, JobProgress, progress_path
from flower_tfl.study.plan import Study

WELL, NEEDS_ATTENTION, DOWN = 0, 1, AnalysisError.exit_status
BEFORE_VERSIONS = "before 0.3.0"
JOBS_SEARCHED = 50


@dataclass(frozen=True)
class SiteStatus:
    """`reply` is to the latest launch that asked the site. None means that it is not known."""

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
    """Its fields are the keys of `hub status --json`. Times are in UTC."""

    running: bool
    certificate_ends: str
    authority_ends: str
    studies: list[RunningStudy]
    sites: list[SiteStatus]
    warnings: list[str]
    exit_status: int


def status_of_hub(hub: Hub) -> HubStatus:
    warnings, online, jobs, is_up = list[str](), set[bytes](), list[Path](), True
    keys, server = hub.sites(warnings.append), end_of(hub.folder / "server.crt")
    try:
        with hub.control() as control:
            online = {key for key, node in control.nodes().items() if node.status == "online"}
            names = [config.get("job") for config in control.unfinished_runs()]
            jobs = [hub.folder / "jobs" / f"{name}.toml" for name in names]
    except AnalysisError as error:
        is_up = False
        if server > datetime.now(UTC):  # or else that is why
            warnings.append(str(error))
    replies = _latest_replies(hub, jobs)
    sites = [
        _site(hub, name, keys[name], keys[name] in online, replies.get(name))
        for name in sorted(keys)
    ]
    if is_up and (away := [site.name for site in sites if not site.connected]):
        warnings.append(f"not connected: {quoted(away, 40)}.")
    warnings += expiry.at_the_hub(hub.folder)
    return HubStatus(
        is_up,
        _in_utc(server.timestamp()),
        _in_utc(end_of(hub.folder / "ca.crt").timestamp()),
        list(_studies(jobs)),
        sites,
        warnings,
        DOWN if not is_up else NEEDS_ATTENTION if warnings else WELL,
    )


def _site(hub: Hub, name: str, key: bytes, connected: bool, reply: str | None) -> SiteStatus:
    pending = reply in ("awaited", "awaiting_review")
    if (seen := last_sighting(hub.folder, key)) is None:
        return SiteStatus(name, connected, None, None, None, reply, pending)
    version, extras = seen.version or BEFORE_VERSIONS, seen.extras if seen.version else None
    return SiteStatus(name, connected, _in_utc(seen.time), version, extras, reply, pending)


def _progress(file: Path) -> JobProgress | None:
    with suppress(OSError, ValueError):
        return JobProgress.model_validate_json(file.read_bytes())
    return None


def _latest_replies(hub: Hub, running: list[Path]) -> dict[str, str]:
    found: dict[str, str] = {}
    going = list(map(progress_path, running))
    files = sorted(hub.folder.glob("jobs/*.progress.json"), key=lambda file: file.stat().st_mtime)
    for file in files[-JOBS_SEARCHED:]:
        if progress := _progress(file):
            found |= dict.fromkeys(progress.awaited, "awaited" if file in going else "timed_out")
            found |= progress.statuses
    return found


def _studies(job_files: list[Path]) -> Iterator[RunningStudy]:
    for file in filter(Path.exists, job_files):
        job, progress, name = Job.load(file), _progress(progress_path(file)), None
        with suppress(InputError):  # its file may have been moved since
            name = Study.load(file.parent / job.study).name
        waiting = list(job.sources) if progress is None else progress.awaited
        target = job.target_node or job.target or ""
        yield RunningStudy(job.study, name, target, _in_utc(file.stat().st_mtime), waiting)


def _in_utc(timestamp: float) -> str:
    return datetime.fromtimestamp(timestamp, UTC).isoformat(timespec="seconds")
