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
    """The absolute path under a key of the run config, or in `text`, a part of its value."""
    path = Path(str(context.run_config[key]) if text is None else text.strip())
    if not path.is_absolute():
        raise InputError(
            f"run config {key!r} is {str(path)!r}. Give an absolute path: the app runs in the "
            "SuperLink's folder, not in yours."
        )
    return path


def _sources(context: Context) -> list[Path]:
    return [
        _path(context, "sources", text) for text in str(context.run_config["sources"]).split(",")
    ]


def _sites(
    context: Context, paths: list[Path], with_target: bool = True
) -> tuple[Study, list[Site]]:
    """The run's study, and the sites of these files."""
    study = Study.load(_path(context, "study"))
    given = [(name_of(path), path) for path in paths]
    seed = int(context.run_config["seed"])
    return study, gather_sites(study, given, seed, None, with_target)


def _own_site(context: Context) -> Site:
    """The source that this simulated node plays."""
    path = _sources(context)[int(context.node_config["partition-id"])]
    _, sites = _sites(context, [path], with_target=False)
    return sites[0]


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
