"""A study through Flower's legacy API: a `flwr.server.strategy.Strategy` and a `NumPyClient`."""

from pathlib import Path

from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import Grid, ServerApp

import flower_tfl as tfl
from flower_tfl.clients import LegacyClient
from flower_tfl.strategies import LegacyTargetedFederated

SOURCES = ["north", "south"]


def client_fn(context: Context) -> Client:
    # Simulated nodes have only a number. A deployed one takes this path from its own node config.
    name = SOURCES[context.node_config["partition-id"]]
    return LegacyClient(Path(context.run_config["folder"], f"{name}.toml")).to_client()


client = ClientApp(client_fn=client_fn)
server = ServerApp()


@server.main()
def main(grid: Grid, context: Context) -> None:
    folder = Path(context.run_config["folder"])
    study, target = tfl.Study.load(folder / "study.toml"), tfl.Site.load(folder / "target.toml")
    strategy = LegacyTargetedFederated(study, target, sources=SOURCES)
    DefaultWorkflow()(grid, LegacyContext(context, ServerConfig(num_rounds=1), strategy))
    strategy.result.save(folder / "legacy-app-results", report=False)
    print(strategy.result.summary())
