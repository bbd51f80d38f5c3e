"""A job that is run again into the same folder."""

from pathlib import Path

import pytest
from helpers import assert_same, keys, with_own_secrets, write_consortium, write_toml

import flower_tfl as tfl
from flower_tfl import clients
from flower_tfl.protocol.files import read_reply
from flower_tfl.runtime.flower_internals.local_grid import InProcessGrid, Node
from flower_tfl.runtime.flower_internals.processes import task_identity
from flower_tfl.storage import locked
from flower_tfl.strategies import server_app
from flower_tfl.strategies.server_app import JobProgress, progress_path, run_job


class Nameless(InProcessGrid):
    def get_nodes(self):
        return [Node(node) for node in self.get_node_ids()]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_consortium(tmp_path, replicates=10)[1]


def launch(*up, grid=InProcessGrid, **more):
    """Returns the sites that were sent a message."""
    job = {"study": "study.toml", "sources": ["north", "south"], "out": "out", "report": False}
    job |= {"connect_timeout": 0.01} | (
        {} if "target_node" in more else {"target": "home/site.toml"}
    )
    config = {name: {"tfl-site": f"{name}/site.toml", "tfl-results": "results"} for name in up}
    with task_identity():
        nodes = grid(dict.fromkeys(up, clients.app), config)
        run_job(nodes, write_toml(Path("job.toml"), job | more))
    return [one.site for one in nodes.transfers if not one.is_reply]


def notes():
    text = progress_path(Path("job.toml")).read_text()
    return " ".join(JobProgress.model_validate_json(text).notes)


def set_policy(**policy):
    write_toml(Path("north/site.toml"), {"name": "north", "data": "data.csv", "policy": policy})


def drop_forty_rows(name):
    data = Path(name, "data.csv")
    data.write_text("".join(data.read_text().splitlines(keepends=True)[:-40]))


def north_file():
    (path,) = Path("out-messages").glob("*/reply-north*")
    return path


def test_resume_asks_only_who_has_not_answered(files):
    assert launch("north") == ["north"]
    assert launch("north", "south", resume=True) == ["south"]
    assert launch(resume=True) == []
    assert_same(tfl.Result.load("out"), with_own_secrets("study.toml", files))
    launch(resume=True, sources=["south"])
    assert "'north' are not used" in notes() and len(tfl.Result.load("out").sites()) == 2


@pytest.mark.slow
def test_resume_on_a_neutral_hub(files):
    launch("home", "north", target_node="home")
    assert launch(*files, target_node="home", resume=True) == ["home", "south", "home"]
    (folder,) = Path("results").iterdir()
    assert_same(tfl.Result.load(folder), with_own_secrets("study.toml", files))
    drop_forty_rows("home")
    with pytest.raises(tfl.InputError, match="have changed"):
        launch(*files, target_node="home", resume=True)


def test_nameless_nodes_are_all_asked_again(files):
    launch("north")
    assert launch("north", "south", resume=True, grid=Nameless) == ["north", "south"]
    assert "all are asked again" in notes()
    assert_same(tfl.Result.load("out"), with_own_secrets("study.toml", files))


def test_no_reply_is_destroyed(files):
    launch("north", "south")
    answer = north_file().read_text()
    set_policy(approved_studies=[])
    launch("north", "south")
    assert north_file().read_text() == answer and "earlier answer is still in" in notes()
    assert list(tfl.Result.load("out").sites().status) == ["target", "declined", "selected"]

    set_policy()
    drop_forty_rows("north")
    launch("north", "south")
    earlier = sorted(north_file().parent.glob("earlier/*"), key=lambda path: path.stat().st_size)
    assert read_reply(earlier[0]).content.code == "study_not_approved"
    assert earlier[1].read_text() == answer and read_reply(north_file()).content.rows == 360


def test_an_old_answer_does_not_stand_for_a_newer_one_under_review(files):
    launch("north", "south")
    set_policy(review=True)
    drop_forty_rows("north")
    launch("north", "south")
    assert launch("north", "south", resume=True) == ["north"]


def test_a_damaged_answer_is_asked_for_again(files):
    launch("north", "south")
    north_file().write_text(north_file().read_text()[:500])
    assert launch("north", "south", resume=True) == ["north"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda: Path("out-messages").rename("gone"), "holds no request"),
        (lambda: write_toml(Path("study.toml"), keys(11)), "only for another study"),
        (lambda: drop_forty_rows("home"), "have changed"),
        (lambda: Path("home/site.secret").unlink(), "is missing"),
    ],
)
def test_what_cannot_be_resumed(files, change, words):
    launch("north")
    change()
    with pytest.raises(tfl.InputError, match=words):
        launch("north", "south", resume=True)
    assert launch("north", "south") == ["north", "south"]


def test_one_job_at_a_time_writes_to_a_folder(files, monkeypatch):
    monkeypatch.setattr(server_app, "STOP_SECONDS", 0)
    with locked(Path("out-messages/.lock"), ""), pytest.raises(tfl.InputError, match="another"):
        launch("north")
    assert not Path("north/site.audit.jsonl").exists()


def test_a_saved_request_leaves_again_only_if_todays_policy_allows_it(files):
    launch("north")
    site = {"name": "home", "data": "data.csv"}
    write_toml(files["home"], site | {"policy": {"exchanges": ["private"]}})
    with pytest.raises(tfl.InputError, match="no longer allows this request"):
        launch("north", "south", resume=True)
    assert not files["south"].with_suffix(".audit.jsonl").exists()


def test_a_target_whose_log_was_replaced_combines_after_a_resume(files):
    launch("home", "north", target_node="home")
    files["home"].with_suffix(".audit.jsonl").unlink()
    launch(*files, target_node="home", resume=True)
    assert len(tfl.Result.load(next(Path("results").iterdir())).sites()) == 3
