"""The round on a Grid within this process."""

from flwr.clientapp import ClientApp

from flower_tfl.clients.handler import SiteSource, make_handler
from flower_tfl.clients.site import Site
from flower_tfl.data.table import Table
from flower_tfl.estimation.samples.compute import Compute, Engine
from flower_tfl.numerics.uncertain import BLOCK_CELLS
from flower_tfl.progress import ProgressLine
from flower_tfl.protocol import flower_records
from flower_tfl.results.result import Result
from flower_tfl.runtime.flower_internals.local_grid import InProcessGrid, Transfer
from flower_tfl.runtime.flower_internals.versions import task_identity
from flower_tfl.strategies.targeted import TargetedFederated
from flower_tfl.study.plan import Study


def client_app(site: SiteSource, compute: Compute) -> ClientApp:
    app = ClientApp()
    app.query(flower_records.ACTION)(make_handler(site, compute))
    return app


def make_strategy(
    study: Study, target: Site, sources: list[Site], compute: Compute
) -> TargetedFederated:
    strategy = TargetedFederated(study, target, sources=[site.name for site in sources])
    strategy._compute = compute
    return strategy


def run_in_process(
    study: Study, target: Site, sources: list[Site], engine: Engine = "batched"
) -> tuple[Result, list[Transfer]]:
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
    """Small sites spend their time in Python, and very large ones use threads on their own."""
    rows = [table.rows for site in sources if isinstance(table := site._data, Table)]
    if len(rows) < 2 or max(rows) * study.bootstrap.replicates > BLOCK_CELLS // 4:
        return False
    return sum(rows) / len(rows) > 4000 or len(study.model("outcome").names) > 20
