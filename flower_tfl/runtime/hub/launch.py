"""Launching a study on a running hub, and learning how it truly ended."""

import hashlib
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import tomli_w

from flower_tfl.errors import AnalysisError, InputError, quoted
from flower_tfl.runtime.flower_internals.bundle import build_bundle
from flower_tfl.runtime.hub import expiry
from flower_tfl.runtime.hub.hub_folder import Hub
from flower_tfl.runtime.hub.readiness import MOST_NAMED, unready_sites
from flower_tfl.storage import locked, write_file
from flower_tfl.strategies.coordinator import saved_answers
from flower_tfl.strategies.server_app import (
    Job,
    JobOutcome,
    JobProgress,
    in_use,
    outcome_path,
    progress_path,
)
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import SiteFile

Say = Callable[[str], None]


@contextmanager
def launch(hub: Hub, job: Job, say: Say) -> Iterator[str]:
    """Wait for the job's end. Gives the ServerApp's report, or raises what it raised.

    No other launch writes to the job's output until the block ends. However it ends, the last
    words say what is saved, if a site has yet to answer.
    """
    name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"
    job_file, out = hub.folder / "jobs" / f"{name}.toml", Path(job.out).resolve()
    claim = job_file.with_name(f".{hashlib.sha256(bytes(out)).hexdigest()[:16]}")
    with locked(claim.with_suffix(".lock"), in_use(out)):
        try:
            report = _run(hub, job, job_file, claim, say)
        except (KeyboardInterrupt, AnalysisError) as error:
            words = _what_is_saved(job, job_file)
            if (out / "result.json").exists():
                words += f" The results in {out} are from before."
            if isinstance(error, AnalysisError):
                raise AnalysisError(f"{error}\n{words}") from None
            say(f"Stopped. {words}")
            raise
        try:
            yield report
        finally:
            if set(job.sources) - set(_answered(job_file)):
                say(_what_is_saved(job, job_file))


def _run(hub: Hub, job: Job, job_file: Path, claim: Path, say: Say) -> str:
    study, names = Study.load(job.study), [*job.sources, *filter(None, [job.target_node])]
    peers = {} if job.target is None else SiteFile.load(job.target).peers

    def cautions() -> list[str]:
        unready = [f"these sites are {text}" for text in unready_sites(hub, study, names, peers)]
        return [f"Warning: {text}" for text in (*expiry.at_the_hub(hub.folder), *unready)]

    with hub.control() as control:
        control.nodes()  # fail before leaving a job behind
        said = set[str]()

        def tell(lines: Iterable[str]) -> None:
            for line in lines:
                if line not in said:
                    say(line)
                    said.add(line)

        tell(cautions())
        with suppress(FileNotFoundError, ValueError):  # a launch that was killed leaves its run
            control.stop_run(int(claim.read_text()))
        keys = job.model_dump(exclude_none=True, exclude_defaults=True)
        write_file(job_file, tomli_w.dumps(keys), private=True)
        run_id = control.start_run(build_bundle(), {"job": job_file.stem})
        try:
            write_file(claim, str(run_id))
            ending = None
            while ending is None:
                time.sleep(0.5)
                ending = control.ending(run_id)
                tell([*cautions(), *_news(job_file)])  # a site may connect only now
        except (KeyboardInterrupt, InputError):
            control.stop_run(run_id)
            raise
        claim.unlink()
    if not outcome_path(job_file).exists():
        raise AnalysisError(
            f"the run ended without an outcome ({ending}). See {hub.folder / 'hub.log'}."
        )
    outcome = JobOutcome.model_validate_json(outcome_path(job_file).read_bytes())
    if outcome.exit_status:
        raise (InputError if outcome.exit_status == InputError.exit_status else AnalysisError)(
            outcome.text
        )
    return outcome.text


def _progress(job_file: Path) -> JobProgress | None:
    file = progress_path(job_file)
    return JobProgress.model_validate_json(file.read_bytes()) if file.exists() else None


def _news(job_file: Path) -> Iterator[str]:
    if (progress := _progress(job_file)) is None:
        return
    if progress.kept:
        yield f"Keeping the saved answers of {quoted(progress.kept, MOST_NAMED)}."
    yield from progress.notes
    if progress.awaited:
        yield f"Waiting for {quoted(progress.awaited, MOST_NAMED)}."


def _answered(job_file: Path) -> list[str]:
    progress = _progress(job_file)
    return [] if progress is None else sorted(saved_answers(progress.folder))


def _what_is_saved(job: Job, job_file: Path) -> str:
    if (progress := _progress(job_file)) is None:
        return "No source was asked, and nothing new is saved. The same command starts it again."
    answered = _answered(job_file)
    rest = quoted([name for name in job.sources if name not in answered], MOST_NAMED)
    answers = f"the answers of {quoted(answered, MOST_NAMED)}" if answered else "no answer yet"
    purpose = f"ask only {rest}" if rest else "finish without asking any source"
    return (
        f"{progress.folder} holds the request, and {answers}. To {purpose}, run the same command "
        "with --resume."
    )
