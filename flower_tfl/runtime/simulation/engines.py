"""The two ways to run a simulated round: within this process, or on Flower's engine and Ray."""

import importlib.util
import json
import os
import pickle
import site as site_packages
import subprocess
import sys
import tempfile
from pathlib import Path

from flwr.app import Context
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flower_tfl.clients.handler import SiteSource, make_handler
from flower_tfl.clients.site import Site
from flower_tfl.data.table import Table
from flower_tfl.errors import AnalysisError, InputError, TFLError, warn
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.estimation.samples.compute import Compute, Engine
from flower_tfl.numerics.uncertain import BLOCK_CELLS
from flower_tfl.progress import ProgressLine
from flower_tfl.protocol import flower_records
from flower_tfl.results.report.notice_texts import warnings_once
from flower_tfl.results.result import Result
from flower_tfl.runtime.flower_internals.local_grid import InProcessGrid, Transfer
from flower_tfl.runtime.flower_internals.processes import (
    child_environment,
    python_module,
    running,
    task_identity,
)
from flower_tfl.strategies.targeted import TargetedFederated
from flower_tfl.study.plan import Study

# The round on a Grid within this process.


def client_app(site: SiteSource, compute: Compute) -> ClientApp:
    """A ClientApp that answers studies as one site."""
    app = ClientApp()
    app.query(flower_records.ACTION)(make_handler(site, compute))
    return app


def make_strategy(
    study: Study, target: Site, sources: list[Site], compute: Compute
) -> TargetedFederated:
    """The real strategy, expecting exactly these sources."""
    strategy = TargetedFederated(study, target, sources=[site.name for site in sources])
    strategy._compute = compute
    return strategy


def run_in_process(
    study: Study, target: Site, sources: list[Site], engine: Engine = "batched"
) -> tuple[Result, list[Transfer]]:
    """Run the round here. Returns the result, and each message as it crossed the wire."""
    with ProgressLine() as progress, task_identity():
        compute = Compute(engine, progress)
        strategy = make_strategy(study, target, sources, compute)
        grid = InProcessGrid(
            {site.name: client_app(site, compute) for site in sources},
            on_reply=lambda replies: progress("Sources that have replied", replies, len(sources)),
            threaded=engine == "batched" and _threads_pay(study, sources),
        )
        strategy.start(grid, timeout=10**7)
    return strategy.result, grid.transfers


def _threads_pay(study: Study, sources: list[Site]) -> bool:
    """Whether the sources are quicker on a thread each.

    Small sites spend their time in Python, and very large ones use threads on their own.
    """
    rows = [site._data.rows for site in sources if isinstance(site._data, Table)]
    if len(rows) < 2 or max(rows) * study.bootstrap.replicates > BLOCK_CELLS // 4:
        return False
    return sum(rows) / len(rows) > 4000 or len(study.model("outcome").names) > 20


# Flower's own simulation engine, in a child process that keeps Ray on this machine.
#
# Ray asks cloud metadata services who hosts it, whatever its settings say, unless its home folder
# holds `ray_bootstrap_config.yaml`. So the child gets a home of its own, which goes with it.


def ray_environment(home: Path) -> dict[str, str]:
    """The child's environment, with `home` as its home folder."""
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    environment = child_environment(
        HOME=str(home),
        USERPROFILE=str(home),
        FLWR_HOME=str(home / "flwr"),
        PYTHONUSERBASE=site_packages.getuserbase(),
        RAY_ADDRESS="local",
    )
    # Ray's sockets go under this folder, and their paths may not pass about 100 characters.
    if len(str(home)) < 36:
        environment["RAY_TMPDIR"] = str(home)
    return environment


def run_on_ray(study: Study, target: Site, sources: list[Site], engine: Engine) -> Result:
    """Run the round on Flower's simulation engine, in a child process."""
    if importlib.util.find_spec("ray") is None:
        raise InputError(
            "the runtime 'ray' needs Ray. Install flower-tfl with the extra [simulation]."
        )
    if not sources:
        return run_in_process(study, target, sources, engine)[0]
    make_strategy(study, target, sources, Compute(engine))  # a mistake shows before Ray starts
    with tempfile.TemporaryDirectory(prefix="tfl", ignore_cleanup_errors=True) as scratch:
        home = Path(scratch)
        with (
            (home / "log").open("wb") as log,
            running(
                python_module(__name__, home / "outcome"),
                env=ray_environment(home),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            ) as child,
        ):
            # Through a pipe, so that no patient's row is written to disk here.
            child.communicate(_dumps((study, target, sources, engine)))
        if not (home / "outcome").exists():
            ending = (home / "log").read_text(errors="replace")[-2000:]
            raise AnalysisError(f"Flower's simulation on Ray stopped. Its log ends:\n{ending}")
        outcome = pickle.loads((home / "outcome").read_bytes())
    if isinstance(outcome, tuple):
        status, text = outcome
        error_type = AnalysisError if status == AnalysisError.exit_status else InputError
        raise error_type(text)
    result = Result(Findings.model_validate(json.loads(outcome)))
    texts = result.warnings
    if isinstance(target._data, Table):  # a Site that read its own data has them in its log
        texts = target._data.in_full(texts, target._settings.policy.min_cell)
    warn(*warnings_once(result._findings, texts))
    return result


def _dumps(work: object) -> bytes:
    from ray import cloudpickle  # a site's data may be a function

    return bytes(cloudpickle.dumps(work))


def _simulate(outcome_file: Path) -> None:
    """The child's part: read the work from standard input, and write the findings or the error."""
    from flwr.simulation import run_simulation

    study, target, sources, engine = pickle.load(sys.stdin.buffer)
    server = ServerApp()

    @server.main()
    def main(grid: Grid, context: Context) -> None:
        strategy = make_strategy(study, target, sources, Compute(engine))
        try:
            strategy.start(grid, timeout=10**6)
            outcome: object = strategy.result._findings.model_dump_json()
        except TFLError as error:
            outcome = (error.exit_status, str(error))
        outcome_file.write_bytes(pickle.dumps(outcome))

    clients = client_app(
        lambda context: sources[context.node_config["partition-id"]], Compute(engine)
    )
    cpus = min(len(sources), os.cpu_count() or 1)
    run_simulation(
        server,
        clients,
        len(sources),
        backend_config={
            "client_resources": {"num_cpus": 1, "num_gpus": 0},
            "init_args": {"num_cpus": cpus},
        },
    )


if __name__ == "__main__":
    _simulate(Path(sys.argv[1]))
