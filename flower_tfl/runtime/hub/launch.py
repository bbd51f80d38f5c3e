"""Launching a study on a running hub, and learning how it truly ended."""

import hashlib
import re
import secrets
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import tomli_w

from flower_tfl.errors import AnalysisError, InputError, quoted
from flower_tfl.runtime.flower_internals.launchers import build_bundle
from flower_tfl.runtime.flower_internals.presence import last_sighting
from flower_tfl.runtime.hub import credentials
from flower_tfl.runtime.hub.hub_folder import Hub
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
from flower_tfl.study.plan import Study, format_of
from flower_tfl.study.site_file import SiteFile

# Which sites will not be able to answer a study, by what their nodes last told the hub.


MOST_NAMED = 40


def unready_sites(
    hub: Hub, study: Study, names: Collection[str], peers: Collection[str] = ()
) -> Iterator[str]:
    """Say which sites cannot answer the study, and why: one text for each cause.

    `peers` are the target's, if it is here. Nothing is known of a site that never connected.
    """
    keys = hub.sites(lambda damage: None)
    sightings = {name: last_sighting(hub.folder, keys[name]) for name in names if name in keys}
    seen = {name: sighting for name, sighting in sightings.items() if sighting}
    unversioned = quoted((name for name, node in seen.items() if not node.version), MOST_NAMED)
    upgrade = "Each must upgrade flower-tfl and restart its node; then launch with --resume."
    if format_of(study) > 3:
        outdated = [name for name, node in seen.items() if _release(node.version) < (0, 4)]
        if outdated:
            named = quoted(outdated, MOST_NAMED)
            yield f"too old for this study, which needs version 0.4.0: {named}. {upgrade}"
    elif unversioned and (peers or format_of(study) > 2):
        yield f"too old for this study, which needs version 0.3.0: {unversioned}. {upgrade}"
    elif unversioned and format_of(study) == 2:
        yield (
            f"perhaps too old for this study: {unversioned}. The first release cannot read it, "
            "and does not tell its version. If one of them fails, it must upgrade."
        )
    for extra in {study.exchange, study.adjustment} & {"private", "learnt"}:
        lacking = [name for name, node in seen.items() if node.version and extra not in node.extras]
        if lacking:
            yield (
                f"without the extra {extra!r}, which this study needs: "
                f"{quoted(lacking, MOST_NAMED)}. Each must run `pip install 'flower-tfl[{extra}]'` "
                "and restart its node; then launch with --resume."
            )
    strangers = [name for name in names if name not in peers]
    if peers and strangers:
        yield (
            f"not under the target's [peers], and so unable to open the request: "
            f"{quoted(strangers, MOST_NAMED)}. List each one's .pub file there."
        )


def _release(version: str) -> tuple[int, ...]:
    """(0, 4) for 0.4.1. Empty, and so the oldest, for a node that tells no version."""
    return tuple(int(number) for number in re.findall(r"[0-9]{1,9}", version)[:2])


# Launching a job, and following it to its end


Say = Callable[[str], None]


@contextmanager
def launch(hub: Hub, job: Job, say: Say) -> Iterator[str]:
    """Wait for the job's end. Gives the ServerApp's report, or raises what it raised.

    No other launch writes to the job's output until the block ends. However it ends, the last
    words say what is saved, if a site has yet to answer.
    """
    name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"
    job_file = hub.folder / "jobs" / f"{name}.toml"
    out = Path(job.out).resolve()
    claim = job_file.with_name(f".{hashlib.sha256(bytes(out)).hexdigest()[:16]}")
    with locked(claim.with_suffix(".lock"), in_use(out)):
        try:
            report = _run(hub, job, job_file, claim, say)
        except (KeyboardInterrupt, AnalysisError) as error:
            saved = _what_is_saved(job, job_file)
            if (out / "result.json").exists():
                saved += f" The results in {out} are from before."
            if isinstance(error, AnalysisError):
                raise AnalysisError(f"{error}\n{saved}") from None
            say(f"Stopped. {saved}")
            raise
        try:
            yield report
        finally:
            if set(job.sources) - set(_answered(job_file)):
                say(_what_is_saved(job, job_file))


def _run(hub: Hub, job: Job, job_file: Path, claim: Path, say: Say) -> str:
    """Start the job as a Flower run, and report on it until it ends.

    `claim` is a file for each output folder, which holds the id of the run that writes there.
    """
    study = Study.load(job.study)
    names = list(job.sources)
    if job.target_node:
        names.append(job.target_node)
    peers = {} if job.target is None else SiteFile.load(job.target).peers

    def cautions() -> list[str]:
        unready = [f"these sites are {text}" for text in unready_sites(hub, study, names, peers)]
        return [f"Warning: {text}" for text in (*credentials.at_the_hub(hub.folder), *unready)]

    with hub.control() as control:
        control.nodes()  # fail before leaving a job behind
        printed = set[str]()

        def say_once(lines: Iterable[str]) -> None:
            for line in lines:
                if line not in printed:
                    say(line)
                    printed.add(line)

        say_once(cautions())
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
                say_once([*cautions(), *_news(job_file)])  # a site may connect only now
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
        error_type = InputError if outcome.exit_status == InputError.exit_status else AnalysisError
        raise error_type(outcome.text)
    return outcome.text


def _progress(job_file: Path) -> JobProgress | None:
    file = progress_path(job_file)
    return JobProgress.model_validate_json(file.read_bytes()) if file.exists() else None


def _news(job_file: Path) -> Iterator[str]:
    """What there is to say of a running job."""
    progress = _progress(job_file)
    if progress is None:
        return
    if progress.kept:
        yield f"Keeping the saved answers of {quoted(progress.kept, MOST_NAMED)}."
    yield from progress.notes
    if progress.awaited:
        yield f"Waiting for {quoted(progress.awaited, MOST_NAMED)}."


def _answered(job_file: Path) -> list[str]:
    """The sites whose answers to the job are saved."""
    progress = _progress(job_file)
    return [] if progress is None else sorted(saved_answers(progress.folder))


def _what_is_saved(job: Job, job_file: Path) -> str:
    """Say what an unfinished job has saved, and how to go on from there."""
    progress = _progress(job_file)
    if progress is None:
        return "No source was asked, and nothing new is saved. The same command starts it again."
    answered = _answered(job_file)
    rest = quoted([name for name in job.sources if name not in answered], MOST_NAMED)
    answers = f"the answers of {quoted(answered, MOST_NAMED)}" if answered else "no answer yet"
    purpose = f"ask only {rest}" if rest else "finish without asking any source"
    return (
        f"{progress.folder} holds the request, and {answers}. To {purpose}, run the same command "
        "with --resume."
    )
