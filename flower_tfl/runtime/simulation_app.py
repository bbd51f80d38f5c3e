"""The apps behind `flwr run strategies/simulation`: a rehearsal on Flower's simulation engine."""

from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from flower_tfl.clients.site import Site
from flower_tfl.errors import InputError
from flower_tfl.estimation.samples.compute import BATCHED
from flower_tfl.runtime.simulation.engines import client_app, make_strategy
from flower_tfl.runtime.simulation.given_sites import gather_sites, name_of
from flower_tfl.study.plan import Study


def _path(context: Context, key: str, text: str | None = None) -> Path:
    path = Path(str(context.run_config[key]) if text is None else text.strip())
    if not path.is_absolute():
        raise InputError(
            f"run config {key!r} is {str(path)!r}. Give an absolute path: the app runs in the "
            "SuperLink's folder, not in yours."
        )
    return path


def _sources(context: Context) -> list[Path]:
    return [_path(context, "sources", one) for one in str(context.run_config["sources"]).split(",")]


def _sites(
    context: Context, paths: list[Path], with_target: bool = True
) -> tuple[Study, list[Site]]:
    study, given = Study.load(_path(context, "study")), [(name_of(path), path) for path in paths]
    return study, gather_sites(study, given, int(context.run_config["seed"]), None, with_target)


def _own_site(context: Context) -> Site:
    own = _sources(context)[int(context.node_config["partition-id"])]
    return _sites(context, [own], with_target=False)[1][0]


client = client_app(_own_site, BATCHED)
server = ServerApp()


@server.main()
def _main(grid: Grid, context: Context) -> None:
    out = _path(context, "out")
    study, (target, *sources) = _sites(context, [_path(context, "target"), *_sources(context)])
    strategy = make_strategy(study, target, sources, BATCHED)
    strategy.start(grid)
    strategy.result.save(out)
    print(strategy.result.summary())
