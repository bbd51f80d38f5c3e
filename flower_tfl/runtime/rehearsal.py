"""`simulate`: the whole study on one machine, through the real Strategy and ClientApp."""

import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, get_args

from flwr.clientapp import ClientApp

from flower_tfl.clients.handler import SiteSource, make_handler
from flower_tfl.clients.site import Site, data_of, read_table, rehearsal_site, settings_of
from flower_tfl.errors import InputError, close_matches, warn
from flower_tfl.numerics.bootstrap import BLOCK_CELLS
from flower_tfl.protocol import records
from flower_tfl.results.result import Result
from flower_tfl.runtime.inprocess import InProcessGrid, Transfer, task_identity
from flower_tfl.runtime.progress import ProgressLine
from flower_tfl.samples.compute import Compute, Engine
from flower_tfl.strategies.targeted import TargetedFederated
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import at
from flower_tfl.study.site_file import Policy, PolicyTable, SiteFile, load_policy
from flower_tfl.tables.doubts import between_sites
from flower_tfl.tables.read import Data, stem
from flower_tfl.tables.table import Table

Runtime = Literal["inprocess", "ray"]
PolicyLike = Mapping[str, Any] | str | os.PathLike[str] | None


def simulate(
    study: Study | str | os.PathLike[str],
    target: Data,
    sources: Mapping[str, Data],
    *,
    seed: int = 0,
    target_name: str = "target",
    policy: PolicyLike = None,
    engine: Engine = "batched",
    runtime: Runtime = "inprocess",
) -> Result:
    """Run a study with every site's data at hand.

    target, sources  each a path, a pandas or Polars frame, or the path of a site file
    seed             stands in for the sites' secrets
    policy           every site's policy, as a mapping of its keys or a file; by default each
                     site file's own, or else the defaults

    A `Site` in place of data takes part as itself: with its own name, policy, secret and log.
    """
    study = Study.load(study) if isinstance(study, str | os.PathLike) else study
    if not isinstance(study, Study):
        raise InputError(
            f"study is a {type(study).__name__}. Give a tfl.Study, or its file's path."
        )
    if not isinstance(sources, Mapping):
        raise InputError('sources should map names to data, as in {"north": frame_or_path}.')
    if not isinstance(seed, numbers.Integral):
        raise InputError(f"seed is {seed!r}, but should be a whole number.")
    if runtime not in get_args(Runtime):
        hint = close_matches(str(runtime), get_args(Runtime))
        raise InputError(f"runtime {runtime!r} is not known. {hint}")
    Compute(engine)
    given = [(target_name, target), *((str(name), data) for name, data in sources.items())]
    own, *others = gather_sites(study, given, int(seed), read_policy(policy))
    if runtime == "ray":
        from flower_tfl.runtime.ray_runtime import run_on_ray

        return run_on_ray(study, own, others, engine)
    return run_in_process(study, own, others, engine)[0]


def read_policy(policy: PolicyLike) -> PolicyTable | None:
    if isinstance(policy, Mapping):
        with at("policy"):
            return Policy(**policy)
    if policy is None or isinstance(policy, str | os.PathLike):
        return None if policy is None else load_policy(policy)
    raise InputError(f"policy is a {type(policy).__name__}. Give a mapping of its keys, or a file.")


def is_site_file(data: Data) -> bool:
    return isinstance(data, str | os.PathLike) and Path(data).suffix.lower() == ".toml"


def name_of(path: Path) -> str:
    """A site is named in its site file, or else after its data file."""
    return SiteFile.load(path).name if is_site_file(path) else stem(path)


def describe_site(name: str, data: Data, policy: PolicyTable | None) -> tuple[SiteFile, Data]:
    """The settings and the data of something given as a site file, a data file or a frame."""
    keys: dict[str, Any] = {}
    if is_site_file(data):
        site = Site.load(data)
        keys, data = dict(settings_of(site)), data_of(site)
    keys["name"] = name
    if policy is not None:
        keys["policy"] = policy
    with at(f"site {name!r}"):
        return SiteFile(**keys), data


def gather_sites(
    study: Study, given: Iterable[tuple[str, Data]], seed: int, policy: PolicyTable | None
) -> list[Site]:
    """Read and check every file before the round: they are all the user's own to mend."""
    checked: list[Site | tuple[SiteFile, Table]] = []
    problems = []
    for name, data in given:
        if isinstance(data, Site):
            checked.append(data)
            continue
        try:
            settings, data = describe_site(name, data, policy)
            checked.append((settings, read_table(rehearsal_site(settings, data, seed), study)))
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
    shared = between_sites({one[0].name: one[1] for one in checked if not isinstance(one, Site)})
    sites = []
    for position, one in enumerate(checked):
        if isinstance(one, Site):
            sites.append(one)
            continue
        settings, table = one
        table = replace(table, notes=(*table.notes, *shared.get(settings.name, ())))
        sites.append(rehearsal_site(settings, table, seed))
        for note in table.notes if position else ():  # the result carries the target's
            warn(f"Source {settings.name!r}: {note.text}")
    return sites


def client_app(site: SiteSource, compute: Compute) -> ClientApp:
    app = ClientApp()
    app.query(records.ACTION)(make_handler(site, compute))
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
