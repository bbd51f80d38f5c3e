"""Launching a study on a running hub, and learning how it truly ended."""

import secrets
import time
from contextlib import suppress

import tomli_w

from flower_tfl.errors import AnalysisError, InputError
from flower_tfl.flower_internals.bundle import build_bundle
from flower_tfl.network.hub import Hub
from flower_tfl.progress import ProgressLine
from flower_tfl.storage import write_file
from flower_tfl.strategies.server_app import Job, JobOutcome, outcome_path


def launch(hub: Hub, job: Job) -> str:
    """Wait for the job's end. Returns the ServerApp's report, or raises what it raised."""
    name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"
    job_file = hub.folder / "jobs" / f"{name}.toml"
    with hub.control() as control, ProgressLine() as progress:
        control.nodes()  # fail before leaving a job behind
        write_file(job_file, tomli_w.dumps(job.model_dump(exclude_none=True)), private=True)
        run_id, start = control.start_run(build_bundle(), {"job": name}), time.monotonic()
        try:
            while (ending := control.ending(run_id)) is None:
                waited, most = time.monotonic() - start, job.connect_timeout + job.reply_timeout
                progress("Seconds waited for the sites", int(waited), int(most))
                time.sleep(0.5)
        except KeyboardInterrupt:
            with suppress(Exception):
                control.stop_run(run_id)
            raise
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
