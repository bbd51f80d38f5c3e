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
    """`peers` are the target's, if it is here. Nothing is known of a site that never connected."""
    keys = hub.sites(lambda damage: None)
    seen = {n: one for n in names if n in keys and (one := last_sighting(hub.folder, keys[n]))}
    old = quoted((name for name, one in seen.items() if not one.version), MOST_NAMED)
    upgrade = "Each must upgrade flower-tfl and restart its node; then launch with --resume."
    if format_of(study) > 3:
        behind = [name for name, one in seen.items() if _release(one.version) < (0, 4)]
        if behind:
            named = quoted(behind, MOST_NAMED)
            yield f"too old for this study, which needs version 0.4.0: {named}. {upgrade}"
    elif old and (peers or format_of(study) > 2):
        yield f"too old for this study, which needs version 0.3.0: {old}. {upgrade}"
    elif old and format_of(study) == 2:
        yield (
            f"perhaps too old for this study: {old}. The first release cannot read it, and does "
            "not tell its version. If one of them fails, it must upgrade."
        )
    for extra in {study.exchange, study.adjustment} & {"private", "learnt"}:
        if lacking := [
            name for name, one in seen.items() if one.version and extra not in one.extras
        ]:
            yield (
                f"without the extra {extra!r}, which this study needs: "
                f"{quoted(lacking, MOST_NAMED)}. Each must run `pip install 'flower-tfl[{extra}]'` "
                "and restart its node; then launch with --resume."
            )
    if peers and (strangers := [name for name in names if name not in peers]):
        yield (
            f"not under the target's [peers], and so unable to open the request: "
            f"{quoted(strangers, MOST_NAMED)}. List each one's .pub file there."
        )


def _release(version: str) -> tuple[int, ...]:
    """(0, 4) for 0.4.1. Empty, and so the oldest, for a node that tells no version."""
    return tuple(int(number) for number in re.findall(r"[0-9]{1,9}", version)[:2])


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
        return [f"Warning: {text}" for text in (*credentials.at_the_hub(hub.folder), *unready)]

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
