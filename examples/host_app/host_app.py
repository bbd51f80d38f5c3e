"""A Flower app with work of its own, and a flower-tfl study added to both of its halves."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

import flower_tfl as tfl
from flower_tfl.clients import add_handler
from flower_tfl.strategies import TargetedFederated

SOURCES = ["north", "south"]


def site_file(context: Context) -> Path:
    # Simulated nodes have only a number. A deployed one takes this path from its own node config.
    name = SOURCES[context.node_config["partition-id"]]
    return Path(context.run_config["folder"], f"{name}.toml")


def patients(context: Context) -> pd.DataFrame:
    with closing(sqlite3.connect(site_file(context).with_suffix(".sqlite"))) as database:
        return pd.read_sql("SELECT * FROM patients", database)


client = ClientApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    """The host's own model: the event rate."""
    rows = patients(context)
    model = ArrayRecord([np.array([rows.y.mean()])])
    content = RecordDict({"arrays": model, "metrics": MetricRecord({"num-examples": len(rows)})})
    return Message(content, reply_to=message)


add_handler(client, lambda node: tfl.Site.load(site_file(node), data=lambda: patients(node)))

server = ServerApp()


@server.main()
def main(grid: Grid, context: Context) -> None:
    averaging = FedAvg(fraction_evaluate=0, min_evaluate_nodes=0)
    trained = averaging.start(grid, ArrayRecord([np.zeros(1)]), num_rounds=1)
    print(f"The host's own result: {trained.arrays.to_numpy_ndarrays()[0][0]:.3f}")

    folder = Path(context.run_config["folder"])
    study, target = tfl.Study.load(folder / "study.toml"), tfl.Site.load(folder / "target.toml")
    strategy = TargetedFederated(study, target, sources=SOURCES)
    strategy.start(grid)
    strategy.result.save(folder / "host-app-results", report=False)
    print(strategy.result.summary())
