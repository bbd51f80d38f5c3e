import os
import signal
import sys
from dataclasses import dataclass

import pytest

from flower_tfl import _offline, errors

# Before Flower is first imported. One thread each, since the tests run in parallel.
os.environ.update(_offline.FLOWER | _offline.RAY)
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def fail_on_a_bug(error):
    """pytest's failure is no `Exception`, so it passes through every outer fall-back too."""
    if not isinstance(error, errors.TFLError | OSError | MemoryError):
        message = f"A fall-back would hide {error!r}. To allow that, use the fixture `fallbacks`."
        raise pytest.fail.Exception(message) from error


errors.FALLBACK_OBSERVERS.append(fail_on_a_bug)


@pytest.fixture
def fallbacks(monkeypatch):
    """Lets a programming error become a warning or a site's fixed code, as it does for users."""
    monkeypatch.setattr(errors, "FALLBACK_OBSERVERS", [])


@dataclass
class Ran:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in a scratch folder. A traceback fails the test."""
    from flower_tfl.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["flower-tfl", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Ran(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def postgres_server():
    from postgres import programs, running_postgres

    if not programs():
        pytest.skip("PostgreSQL is not installed")
    with running_postgres() as server:
        yield server


@pytest.fixture
def postgres(postgres_server, monkeypatch):
    from postgres import PASSWORD

    monkeypatch.setenv("TFL_PASSWORD", PASSWORD)
    return postgres_server
