"""The ready ServerApp for a deployment.

Flower shows a run's config and its failure text to every node. So the config holds only the name
of a job file in `jobs/`, under the SuperLink's working folder, and the outcome is written there.
"""

import re
import traceback
from functools import partial
from pathlib import Path
from typing import Annotated

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp
from pydantic import Field

from flower_tfl.clients.site import Site
from flower_tfl.errors import AnalysisError, InputError, TFLError, falling_back
from flower_tfl.protocol.files import Sealed, sender_of
from flower_tfl.protocol.messages import Reply
from flower_tfl.protocol.reasons import Reason
from flower_tfl.results.report.advice import explain, text_of
from flower_tfl.storage import locked, write_file
from flower_tfl.strategies.coordinator import RollCall, latest_request
from flower_tfl.strategies.targeted import TargetedFederated
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import Name, Number, Section, Settings, Text

Seconds = Annotated[Number, Field(gt=0, le=10**7)]

STOP_SECONDS = 20
"""How long a run that was stopped may take to let go of its folder."""


class Job(Settings):
    """Paths are relative to the job file. Give `target`, a site file, or else `target_node`."""

    study: Text
    target: Text | None = None
    target_node: Name | None = None
    sources: tuple[Name, ...]
    out: Text
    connect_timeout: Seconds = 60
    reply_timeout: Seconds = 3600
    report: bool = True
    resume: bool = False


class JobOutcome(Section):
    exit_status: int
    text: str


class JobProgress(Section):
    """`folder` has the messages, and `kept` are the sites whose saved answers are used.

    `statuses` are of the replies so far, as `status_of` gives them.
    """

    folder: Path
    kept: list[str]
    awaited: list[str]
    notes: list[str]
    statuses: dict[str, str] = Field(default_factory=dict)


def progress_path(job_file: Path) -> Path:
    return job_file.with_suffix(".progress.json")


def outcome_path(job_file: Path) -> Path:
    return job_file.with_suffix(".outcome.json")


def messages_folder(out: Path) -> Path:
    """Beside the output, which thus appears whole or not at all, and can be passed on as it is."""
    return out.with_name(f"{out.name}-messages")


def in_use(out: Path) -> str:
    return f"another launch is writing to {out}. Wait for it to end, or choose another --out."


def _write_progress(job_file: Path, roll: RollCall) -> None:
    assert roll.folder is not None
    progress = JobProgress(
        folder=roll.folder,
        kept=list(roll.kept),
        awaited=roll.awaited,
        notes=roll.notes,
        statuses=roll.statuses(),
    )
    write_file(progress_path(job_file), progress.model_dump_json(), private=True)


def run_job(grid: Grid, job_file: Path) -> str:
    """Returns what became of the sources, if the result is not here to say so."""
    job, folder = Job.load(job_file), job_file.parent
    target = job.target_node if job.target is None else Site.load(folder / job.target)
    if target is None or (job.target and job.target_node):
        raise InputError(f"{job_file}: give one of the keys 'target' and 'target_node'.")
    out = (folder / job.out).resolve()
    study = Study.load(folder / job.study)
    strategy = TargetedFederated(
        study,
        target,
        sources=job.sources,
        connect_timeout=job.connect_timeout,
        messages=messages_folder(out),
    )
    strategy._watch = partial(_write_progress, job_file)
    if job.resume:
        name = target if isinstance(target, str) else target.name
        strategy._resumed = latest_request(messages_folder(out), study, name)
    with locked(messages_folder(out) / ".lock", in_use(out), STOP_SECONDS):
        strategy.start(grid, timeout=job.reply_timeout)
        if isinstance(target, Site):
            strategy.result.save(out, report=job.report)
            return ""
    roll = strategy._roll
    assert roll is not None
    lines = [
        f"The result is with {target}, in the folder {roll.request.request_id[:12]}. If it could "
        "not be completed, only that site's own log says so."
    ]
    for one in sorted(roll.outcomes(), key=sender_of):
        if isinstance(one, Sealed):
            lines.append(f"  {one.sender}: {one.status.replace('_', ' ')}, under seal.")
        elif not isinstance(one, Reply):
            lines.append(f"  {one.site}: {one.status}. {one.reason}")
        else:
            fate = (
                f"{one.content.status}. {explain(one.content, study)}"
                if isinstance(one.content, Reason)
                else "answered."
            )
            lines.append(f"  {one.site}: {fate}")
            for name, own in one.outcomes.items():
                fate = f"{own.status}. {text_of(own)}" if isinstance(own, Reason) else "answered."
                lines.append(f"    For {name}: {fate}")
    return "\n".join(lines)


app = ServerApp()


@app.main()
def _main(grid: Grid, context: Context) -> None:
    name = str(context.run_config["job"])
    if not re.fullmatch(r"[\w-]+", name):
        raise InputError("the run config's key 'job' must name a file jobs/NAME.toml.")
    job_file = Path("jobs", f"{name}.toml").absolute()
    try:
        outcome = JobOutcome(exit_status=0, text=run_job(grid, job_file))
    except TFLError as error:
        outcome = JobOutcome(exit_status=error.exit_status, text=str(error))
    except Exception as error:
        falling_back(error)
        outcome = JobOutcome(exit_status=AnalysisError.exit_status, text=traceback.format_exc())
    write_file(outcome_path(job_file), outcome.model_dump_json(), private=True)
    if outcome.exit_status and not _is_private(job_file):
        raise AnalysisError(f"the job failed. See jobs/{name}.outcome.json at the hub.")


def _is_private(job_file: Path) -> bool:
    """Then the nodes must not see how the target's own analysis went."""
    try:
        return Study.load(job_file.parent / Job.load(job_file).study).exchange == "private"
    except TFLError:
        return False
