"""Flower's simulation engine, for real."""

import os
import subprocess
import uuid
from contextlib import suppress

import psutil
import pytest
from helpers import PENALISED, ROOT, assert_same, shell_environment, sites, study, write_consortium
from private_networks import PRIVATE

import flower_tfl as tfl
from flower_tfl.runtime.simulation.engines import ray_environment

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ray")]


@pytest.fixture
def leaves_no_process(monkeypatch):
    """Whatever the test starts inherits a tag, by which it could be found afterwards."""
    monkeypatch.setenv("TEST_TAG", tag := uuid.uuid4().hex)
    yield
    left = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.pid != os.getpid() and process.environ().get("TEST_TAG") == tag:
                left.append(process)
    assert not psutil.wait_procs(left, timeout=15)[1]


@pytest.mark.parametrize("more", [{}, PENALISED, PRIVATE])
def test_the_runtime_ray(leaves_no_process, more):
    target, sources = sites()
    sources["young"] = sources["north"].query("age < 55")
    on_ray, here = (
        tfl.simulate(study(**more), target, sources, seed=2, runtime=one)
        for one in ("ray", "inprocess")
    )
    assert_same(on_ray, here)
    assert on_ray.sites().equals(here.sites())


def test_ray_would_not_ask_cloud_metadata_services(tmp_path, monkeypatch):
    from ray._common.usage import usage_lib

    asked = []
    monkeypatch.setattr(
        usage_lib, "get_cloud_from_metadata_requests", lambda: asked.append(1) or "none"
    )
    monkeypatch.setenv("HOME", str(tmp_path))
    for expected in (1, 0):  # without our home folder, and with it
        asked.clear()
        usage_lib.get_cluster_config_to_report(os.path.expanduser("~/ray_bootstrap_config.yaml"))
        assert len(asked) == expected
        assert ray_environment(tmp_path)["HOME"] == str(tmp_path)


def test_flwr_run_on_the_ready_app(tmp_path, leaves_no_process):
    plan, files = write_consortium(tmp_path)
    config = (
        f"study='{plan}' target='{files['home']}' sources='{files['north']},{files['south']}' "
        f"out='{tmp_path}/out' seed=3"
    )
    command = ["strategies/flwr-run.sh", "strategies/simulation", "2", config]
    done = subprocess.run(
        command, cwd=ROOT, env=shell_environment(), capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert_same(
        tfl.Result.load(tmp_path / "out"), tfl.simulate(plan, *sites(), seed=3, target_name="home")
    )
