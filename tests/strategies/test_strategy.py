"""The Strategy on a Grid that misbehaves, and inside other people's apps."""

import itertools
import time

import numpy as np
import pytest
from flwr.app import ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.server import LegacyContext, ServerAppComponents, ServerConfig
from flwr.server.superlink.linkstate import utils as linkstate
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg, Strategy
from flwr.supercore.task_identity import TaskIdentity
from helpers import (
    PENALISED,
    assert_same,
    of,
    row,
    sites,
    study,
    with_own_secrets,
    write_consortium,
)

import flower_tfl as tfl
from flower_tfl import clients
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.files import read_reply
from flower_tfl.runtime.flower_internals.local_grid import InProcessGrid
from flower_tfl.runtime.flower_internals.processes import task_identity
from flower_tfl.strategies import LegacyTargetedFederated, TargetedFederated


@pytest.fixture
def consortium(tmp_path):
    with task_identity():
        plan, files = write_consortium(tmp_path, 3)
        yield tfl.Study.load(plan), files


def app_for(site):
    app = ClientApp()
    clients.add_handler(app, site)
    return app


def app_that(behaviour):
    app = ClientApp()
    app.query("tfl")(behaviour)
    return app


def raises(message, context):
    raise ValueError("could not convert MARKER")


class NamelessGrid(InProcessGrid):
    """As Flower's simulation engine, and as a SuperLink whose nodes were not given names."""

    def get_nodes(self):
        return [type(node)(node_id=node.node_id) for node in super().get_nodes()]


def never_answering(kind, name):
    class Stalling(kind):
        def pull_messages(self, message_ids):
            live = [
                i
                for i in message_ids
                if self._nodes[self._pending[i].metadata.dst_node_id][0] != name
            ]
            return super().pull_messages(live)

    return Stalling


def run(plan, files, grid, timeout=60, **options):
    strategy = TargetedFederated(plan, tfl.Site.load(files["home"]), **options)
    strategy.start(grid, timeout=timeout)
    return strategy.result


def test_each_site_ends_with_its_own_fate(consortium, tmp_path):
    plan, files = consortium
    garbage = app_that(lambda message, _: Message(RecordDict(), reply_to=message))
    nodes = {
        "north": app_for(files["north"]),
        "raises": app_that(raises),
        "late": ClientApp(),
        "garbled": garbage,
    }
    nodes["impostor"] = app_for(files["south"])
    started = time.monotonic()
    with pytest.warns(tfl.TFLWarning, match="2 of 6 sources timed out"):
        grid = never_answering(InProcessGrid, "late")(nodes)
        result = run(
            plan,
            files,
            grid,
            0.5,
            sources=[*nodes, "absent"],
            connect_timeout=0.5,
            messages=tmp_path / "m",
        )
    assert time.monotonic() - started >= 1
    assert dict(zip(result.sites().site, result.sites().status, strict=True)) == {
        "home": "target",
        "north": "selected",
        **dict.fromkeys(["raises", "garbled", "impostor"], "failed"),
        **dict.fromkeys(["late", "absent"], "timed_out"),
    }
    assert "connect" in row(result, "absent").reason and "reply" in row(result, "late").reason
    assert "MARKER" not in result._findings.model_dump_json()
    assert [read_reply(path).site for path in tmp_path.glob("m/*/reply-*.json")] == ["north"]
    assert_same(result, with_own_secrets(plan, {name: files[name] for name in ("home", "north")}))


def test_replies_are_saved_as_they_arrive_even_if_the_study_then_stops(consortium, tmp_path):
    _, files = consortium
    seen = []

    class Watching(never_answering(InProcessGrid, "late")):
        def pull_messages(self, message_ids):
            seen.append(len(list(tmp_path.glob("m/*/reply-*"))))
            return super().pull_messages(message_ids)

    grid = Watching({"north": app_for(files["north"]), "late": ClientApp()})
    with pytest.raises(tfl.AnalysisError, match="late: timed_out"):
        run(study(min_sources=2), files, grid, 2, messages=tmp_path / "m")
    assert seen[:2] == [0, 1]


def test_a_dead_nodes_error_comes_from_the_superlink(consortium):
    plan, files = consortium

    def dies(message, context):
        reply = Message(Error(5, "gone"), reply_to=message)
        reply.metadata.__dict__["_src_node_id"] = 1
        return reply

    result = run(
        plan, files, InProcessGrid({"north": app_for(files["north"]), "south": app_that(dies)})
    )
    assert (row(result, "south").status, row(result, "south").reason) == (
        "failed",
        "Its node went offline during the round.",
    )


def test_nameless_nodes_are_told_apart_by_elimination(consortium):
    plan, files = consortium
    nodes = {"north": app_for(files["north"]), "south": app_that(raises)}
    assert (
        row(run(plan, files, NamelessGrid(nodes), sources=list(nodes)), "south").status == "failed"
    )
    result = run(plan, files, NamelessGrid(nodes), sources=3, connect_timeout=0)
    assert list(result.sites().status) == ["target", "selected", "failed", "timed_out"]


def test_a_site_that_is_not_among_the_sources_is_not_used(consortium):
    plan, files = consortium
    grid = NamelessGrid({name: app_for(files[name]) for name in ("north", "west")})
    result = run(plan, files, grid, sources=["north", "south"])
    assert list(result.sites().site) == ["home", "north", "south"]
    assert "'west' is not among the study's sources" in row(result, "south").reason
    assert_same(result, with_own_secrets(plan, {name: files[name] for name in ("home", "north")}))


def test_the_order_of_replies_and_the_nodes_ids_do_not_matter(consortium):
    plan, files = consortium
    expected = with_own_secrets(plan, files)
    for order in itertools.permutations(["north", "south", "west"]):
        assert_same(
            run(
                plan, files, NamelessGrid({name: app_for(files[name]) for name in order}), sources=3
            ),
            expected,
        )


def test_two_nodes_with_one_name_are_an_error(consortium):
    plan, files = consortium
    with pytest.raises(tfl.InputError, match="duplicate site name 'north'"):
        run(plan, files, NamelessGrid({name: app_for(files["north"]) for name in "pq"}))
    with pytest.raises(tfl.InputError, match="duplicate site name 'target'"):
        tfl.simulate(plan, sites()[0], {"target": sites()[0]})


def test_flowers_own_start_drives_it_too(consortium):
    plan, files = consortium
    strategy = TargetedFederated(plan, tfl.Site.load(files["home"]))
    config = {name: {"tfl-site": str(path)} for name, path in files.items()}
    grid = InProcessGrid(dict.fromkeys(files, clients.app), config)
    outcome = Strategy.start(strategy, grid, ArrayRecord(), num_rounds=1)
    assert list(outcome.arrays["beta"].numpy()) == list(of(with_own_secrets(plan, files), "fed_bs"))
    assert len(grid.transfers) == 6
    with pytest.raises(tfl.InputError, match="takes one"):
        strategy.start(grid, num_rounds=3)


def test_beside_a_hosts_own_training(consortium):
    plan, files = consortium

    def host(name):
        app = app_for(lambda context: files[name])

        @app.train()
        def train(message, context):
            content = {
                "arrays": ArrayRecord([np.ones(1)]),
                "metrics": MetricRecord({"num-examples": 1}),
            }
            return Message(RecordDict(content), reply_to=message)

        return app

    grid = InProcessGrid({name: host(name) for name in files if name != "home"})
    trained = FedAvg(fraction_evaluate=0).start(grid, ArrayRecord([np.zeros(1)]), num_rounds=1)
    assert trained.arrays.to_numpy_ndarrays()[0] == pytest.approx(1)
    assert_same(run(plan, files, grid), with_own_secrets(plan, files))


def test_as_a_mod_of_a_client_fn_app(consortium):
    plan, files = consortium
    apps = {
        name: ClientApp(
            client_fn=lambda context: NumPyClient().to_client(), mods=[clients.tfl_mod(path)]
        )
        for name, path in files.items()
    }
    assert_same(run(plan, files, InProcessGrid(apps)), with_own_secrets(plan, files))


@pytest.mark.parametrize("more", [{}, PENALISED])
def test_the_legacy_api(consortium, tmp_path, more):
    plan, files = tfl.Study(**consortium[0].model_dump() | more), consortium[1]
    paths = {name: path for name, path in files.items() if name != "home"} | {
        "broken": tmp_path / "MARKER.toml"
    }

    def legacy(path):
        return ClientApp(client_fn=lambda context: clients.LegacyClient(path).to_client())

    grid = InProcessGrid({name: legacy(path) for name, path in paths.items()})
    strategy = LegacyTargetedFederated(plan, tfl.Site.load(files["home"]), sources=list(paths))
    DefaultWorkflow()(
        grid,
        LegacyContext(Context(1, 1, {}, RecordDict(), {}), ServerConfig(num_rounds=2), strategy),
    )
    assert_same(strategy.result, with_own_secrets(plan, files))
    assert row(strategy.result, "broken").status == "failed" and len(grid.transfers) == 8
    assert not any(b"MARKER" in one.payload for one in grid.transfers)


@pytest.mark.parametrize(
    ("said", "status"),
    [
        (linkstate.MESSAGE_UNAVAILABLE_ERROR_REASON, "timed_out"),
        (linkstate.REPLY_MESSAGE_UNAVAILABLE_ERROR_REASON, "timed_out"),
        (linkstate.NODE_UNAVAILABLE_ERROR_REASON, "failed"),
        ("the database's password has expired", "failed"),
    ],
)
def test_the_legacy_server_tells_a_late_site_from_a_broken_one(consortium, said, status):
    plan, files = consortium
    silent = ClientApp()
    silent.train()(lambda message, _: Message(Error(0, said), reply_to=message))
    north = ClientApp(client_fn=lambda _: clients.LegacyClient(files["north"]).to_client())
    strategy = LegacyTargetedFederated(
        plan, tfl.Site.load(files["home"]), sources=["north", "south"]
    )
    parts = ServerAppComponents(strategy=strategy, config=ServerConfig(round_timeout=60))
    ServerApp(server_fn=lambda _: parts)(
        InProcessGrid({"north": north, "south": silent}), Context(1, 1, {}, RecordDict(), {})
    )
    assert list(strategy.result.sites().status) == ["target", "selected", status]


def test_a_neutral_hub(consortium, tmp_path):
    plan, files = consortium
    config = {name: {"tfl-site": str(path)} for name, path in files.items()}
    with pytest.raises(tfl.InputError, match="has not agreed to be a target"):
        TargetedFederated(plan, "home").start(
            InProcessGrid(dict.fromkeys(files, clients.app), config)
        )

    config["home"]["tfl-results"] = str(tmp_path / "results")
    grid = InProcessGrid(dict.fromkeys(files, clients.app), config)
    strategy = TargetedFederated(
        plan, "home", sources=["north", "south", "west", "absent"], connect_timeout=0
    )
    strategy.start(grid)
    (folder,) = (tmp_path / "results").iterdir()
    assert_same(tfl.Result.load(folder), with_own_secrets(plan, files))
    assert row(tfl.Result.load(folder), "absent").status == "timed_out"
    assert [one.site for one in grid.transfers if not one.is_reply] == [
        "home",
        "north",
        "south",
        "west",
        "home",
    ]
    assert (
        flower_records.CONFIG.encode() not in grid.transfers[-1].payload
    )  # the hub is told only that it is done
    with pytest.raises(tfl.AnalysisError, match="stays with the target"):
        _ = strategy.result


def test_simulate_leaves_flowers_state_as_it_was():
    before = TaskIdentity._run_id, TaskIdentity._node_id, TaskIdentity._task_id
    tfl.simulate(study(5), *sites(count=1))
    assert before == (TaskIdentity._run_id, TaskIdentity._node_id, TaskIdentity._task_id)
