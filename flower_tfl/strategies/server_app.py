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
    """How a job ended: the command's exit status, and its report or its error."""

    exit_status: int
    text: str


class JobProgress(Section):
    """How far a job has come, for `launch` and `hub status` to read while it runs.

    `folder` has the messages, and `kept` are the sites whose saved answers are used. `statuses` are
    of the replies so far, as `status_of` gives them.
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
    """Where a job's messages are saved.

    It is beside the output, which thus appears whole or not at all, and can be passed on as it is.
    """
    return out.with_name(f"{out.name}-messages")


def in_use(out: Path) -> str:
    """The error for an output folder that another launch has locked."""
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
    """Run a job's round. Returns what became of the sources, if no result is here to say so."""
    job = Job.load(job_file)
    folder = job_file.parent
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
    assert strategy._roll is not None
    return _report_of_neutral_hub(strategy._roll, target)


def _report_of_neutral_hub(roll: RollCall, target: str) -> str:
    """Where the result is, and what became of each source as far as the hub can see."""
    lines = [
        f"The result is with {target}, in the folder {roll.request.request_id[:12]}. If it could "
        "not be completed, only that site's own log says so."
    ]
    for outcome in sorted(roll.outcomes(), key=sender_of):
        if isinstance(outcome, Sealed):
            lines.append(f"  {outcome.sender}: {outcome.status.replace('_', ' ')}, under seal.")
        elif isinstance(outcome, Reply):
            lines += _lines_on_reply(outcome, roll.study)
        else:
            lines.append(f"  {outcome.site}: {outcome.status}. {outcome.reason}")
    return "\n".join(lines)


def _lines_on_reply(reply: Reply, study: Study) -> list[str]:
    """Whether a source answered, or why not: a line for each outcome."""
    if isinstance(reply.content, Reason):
        lines = [f"  {reply.site}: {reply.content.status}. {explain(reply.content, study)}"]
    else:
        lines = [f"  {reply.site}: answered."]
    for name, content in reply.outcomes.items():
        if isinstance(content, Reason):
            lines.append(f"    For {name}: {content.status}. {text_of(content)}")
        else:
            lines.append(f"    For {name}: answered.")
    return lines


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
    """Whether the job's study is private. If so, no node may see how the target's analysis went."""
    try:
        return Study.load(job_file.parent / Job.load(job_file).study).exchange == "private"
    except TFLError:
        return False
