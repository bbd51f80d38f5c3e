import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import (
    ROOT,
    assert_same,
    go_back,
    keys,
    patients,
    row,
    sites,
    write_consortium,
    write_site,
    write_toml,
)
from small_sites import PENALISED

import flower_tfl as tfl
from flower_tfl import progress
from flower_tfl.cli.local import rand_data
from flower_tfl.results.report import documents

RUN = ("run", "study.toml", "home.csv", "north.csv.gz", "south.csv", "--out", "out", "--no-report")
POOLED = ("run", "study.toml", "all.csv", "--site-column", "site", "--out", "out", "--no-report")


@pytest.fixture
def frames(cli):
    target, sources = sites()
    frames = {"home": target} | sources
    write_toml(Path("study.toml"), keys())
    for path, frame in zip(RUN[2:5], frames.values(), strict=True):
        frame.to_csv(path, index=False)
    pd.concat(frames, names=["site"]).droplevel(1).to_csv("all.csv")
    return frames


def test_run_is_simulate(cli, frames):
    expected = tfl.simulate("study.toml", frames.pop("home"), frames, target_name="home", seed=4)
    for arguments in (RUN, (*POOLED, "--target", "home")):
        ran = cli(*arguments, "--seed", 4, "--full")
        assert (
            ran.status == 0
            and ran.out == expected.summary(warnings=False) + "\n"
            and "Warning: With 30" in ran.err
        )
        assert_same(tfl.Result.load("out"), expected)
    pd.testing.assert_frame_equal(
        pd.read_csv("out/estimates.csv", converters=dict.fromkeys(range(2, 7), float)),
        expected.tidy(),
        check_exact=True,
    )
    assert list(expected.tidy()) == [
        "estimator",
        "term",
        "estimate",
        "std_error",
        "p_value",
        "conf_low",
        "conf_high",
    ]
    assert list(pd.read_csv("out/effects.csv"))[:7] == [
        "estimator",
        "modifier",
        "subgroup",
        "scale",
        "estimate",
        "conf_low",
        "conf_high",
    ]
    assert list(pd.read_csv("out/sites.csv"))[:8] == [
        "site",
        "status",
        "reason",
        "used_by",
        "n",
        "effective_n",
        "p_value",
        "weight",
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("run", "nothing.toml", *RUN[2:]), "nothing.toml: cannot read"),
        ((*RUN, "absent.csv"), "absent.csv: cannot read"),
        ((*RUN, "other/home.csv"), "duplicate site name 'home'"),
        ((*RUN, "--out", "home.csv/x"), "not a folder"),
        ((*RUN, "--engine", "fast"), "batched"),
        ((*RUN, "--policy", "study.toml"), "study.toml: key 'outcome' is not known"),
        ((*POOLED, "--target", "hom"), "Did you mean 'home'"),
        ((*POOLED, "--target", "home", "--site-column", "sit"), "Did you mean 'site'"),
        (POOLED, "go together"),
        (("report", "."), "result.json: cannot read"),
        (("inspect", "home.csv"), "home.csv: it is not a whole request or reply"),
    ],
)
def test_mistakes_get_one_message_and_status_2(cli, frames, arguments, words):
    ran = cli(*arguments)
    assert (ran.status, ran.out) == (2, "") and words in ran.err and not Path("out").exists()


def test_a_policy_file_applies_to_every_site(cli, frames):
    for text in ("min_effective_n = 900", "[policy]\nmin_effective_n = 900"):
        Path("policy.toml").write_text(text)
        ran = cli(*RUN, "--policy", "policy.toml")
        assert ran.status == 3 and "north: declined" in ran.err and not Path("out").exists()


def test_rows_without_a_site(cli, frames):
    Path("all.csv").write_text(Path("all.csv").read_text().replace("\nsouth,", "\n,", 5))
    assert "names no site in 5 rows" in cli(*POOLED, "--target", "home").err
    write_toml(Path("study.toml"), keys(missing="drop"))
    assert "Dropped 5 rows" in cli(*POOLED, "--target", "home").err
    assert row(tfl.Result.load("out"), "south").n == len(frames["south"]) - 5


def test_output_is_written_whole_or_not_at_all(frames, monkeypatch):
    result = tfl.simulate("study.toml", "home.csv", {"south": "south.csv"})
    Path("old").mkdir()
    for name in ("estimates.csv", "report.html", "notes.txt"):
        Path("old", name).write_text("earlier")
    monkeypatch.setattr(documents, "write_report", lambda *_: 1 / 0)
    for folder in ("old", "new"):
        with pytest.raises(ZeroDivisionError):
            result.save(folder)
    assert (
        not Path("new").exists()
        and [path.read_text() for path in Path("old").iterdir()] == ["earlier"] * 3
    )
    result.save("old", report=False)  # an earlier report must not stay beside new tables
    assert not Path("old/report.html").exists() and Path("old/notes.txt").exists()


def test_long_work_shows_progress(cli, frames, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    shown = cli(*RUN).err
    assert "Looking for outliers, column: 2 of 6" in shown and "Fitting home: 30 of 30" in shown


def test_the_demo_leaves_a_template_and_never_overwrites_an_edit(cli):
    assert rand_data().site.value_counts().agg(["sum", "size"]).tolist() == [5638, 6]
    ran = cli("demo", "--out", "demo", "--no-report", "--full")
    assert ran.status == 0 and re.search(r"target_only +fed_bs +fed_adaptive \(primary", ran.out)
    first = tfl.Result.load("demo")
    assert {key: getattr(first.study, key) for key in PENALISED} == PENALISED
    assert cli(*ran.err.split("again: flower-tfl ")[1].split(), "--no-report").status == 0
    assert_same(tfl.Result.load("demo"), first)
    Path("demo/study.toml").write_text("edited")
    assert (
        cli("demo", "--out", "demo").status == 2 and Path("demo/study.toml").read_text() == "edited"
    )


def test_init_writes_a_study_that_runs(cli):
    target, sources = sites(count=1)
    for name, frame in {"t": target, "s": sources["north"]}.items():
        frame = frame.assign(
            a=frame.a.map({0: "placebo", 1: "drug"}), y=frame.y + 1, id=frame.index, one=1
        )
        frame.rename(columns={"stage": "tumour stage"}).to_csv(
            f"{name}.csv", index=False, sep=";", decimal=","
        )
    arguments = ("init", "t.csv", "--outcome", "y", "--treatment", "a", "--modifiers", "sex")
    ran = cli(*arguments)
    assert (
        ran.status == 0
        and "'placebo' is taken as the control arm" in ran.err
        and "'id', 'one'" in ran.err
    )
    plan = tfl.Study.load("study.toml")
    assert plan.levels == {
        "a": ("placebo", "drug"),
        "y": ("1", "2"),
        "sex": ("F", "M"),
        "tumour stage": ("I", "II", "III"),
    }
    assert_same(
        tfl.simulate(plan, "t.csv", {"north": "s.csv"}),
        tfl.simulate(tfl.Study(**keys(250, **PENALISED)), target, sources),
        1e-7,
    )
    go_back("study.toml")
    assert_same(
        tfl.simulate("study.toml", "t.csv", {"north": "s.csv"}),
        tfl.simulate(tfl.Study(**keys(250, exchange="summary")), target, sources),
        1e-7,
    )
    assert cli(*arguments).status == 2  # it exists now
    printed = cli(
        *arguments,
        "--covariates",
        "age,ckd",
        "--categorical",
        "ckd",
        "--control",
        "drug",
        "--out",
        "-",
    ).out
    assert (
        'a = ["drug", "placebo"]' in printed
        and 'ckd = ["0", "1"]' in printed
        and "tumour" not in printed
    )
    assert "Did you mean 'age'" in cli(*arguments, "--covariates", "agee", "--out", "-").err


def test_check_tells_everything_at_once(cli, frames):
    frame = patients(0).assign(
        a=lambda f: f.a.mask(f.ckd == 1, 1), stage=["I"] * 2 + ["II", "III"] * 149
    )
    frame.loc[10:14, "age"], frame.loc[20, "sex"] = None, "U"
    site = write_site(Path(), "east", frame, policy={"max_replicates": 10})
    ran = cli("check", "study.toml", site)
    assert ran.status == 2
    for words in (
        "'age' has 5 missing values",
        "holds 'U'",
        "Too few patients in 'stage[I]'",
        "max_replicates",
        "Quasi-complete separation",
        "Poor overlap",
    ):
        assert words in ran.out
    assert sorted(path.name for path in site.parent.iterdir()) == ["data.csv", "site.toml"]
    for more in ((), ("--as-target",)):
        assert "can take part" in cli("check", "study.toml", "home.csv", *more).out


def test_check_against_a_request_sees_what_cannot_be_tilted(cli, frames):
    cli(
        "request", "study.toml", write_site(Path(), "home", frames["home"]), "--out", "request.json"
    )
    frames["north"].query("age < 55").to_csv("young.csv")
    assert cli("check", "study.toml", "young.csv").status == 0
    assert "chiefly of 'age'" in cli("check", "request.json", "young.csv").out


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env={}, cwd=ROOT
    )


def test_help_imports_nothing_heavy():
    done = python(
        "import atexit, sys; atexit.register(lambda: "
        "print({'numpy', 'pandas', 'flwr', 'pydantic'} & set(sys.modules)))\n"
        "sys.argv[1:] = ['--help']; from flower_tfl.cli.main import main; main()"
    )
    assert "respond" in done.stdout and done.stdout.endswith("set()\n")


@pytest.mark.parametrize(
    ("command", "words"),
    [("init", "a site file."), ("respond", "own site file."), ("hub add", "Sites' .pub files.")],
)
def test_help_describes_the_arguments(cli, command, words):
    assert cli(*command.split(), "--help").out.count(f"{words}  [required]") == 1


def test_simulate_needs_no_ray_opens_no_socket_and_turns_telemetry_off():
    done = python(
        "import sys, os\n"
        "def hook(event, _):\n"
        "    if event in ('socket.connect', 'socket.getaddrinfo', 'socket.sendto'): os._exit(9)\n"
        "sys.addaudithook(hook); sys.modules['ray'] = None; sys.path.append('tests')\n"
        "import flower_tfl as tfl, helpers; tfl.simulate(helpers.study(), *helpers.sites())\n"
        "from flwr.supercore import telemetry\n"
        "print(telemetry.FLWR_TELEMETRY_ENABLED, os.environ['FLWR_DISABLE_UPDATE_CHECK'])"
    )
    assert (done.returncode, done.stdout) == (0, "0 1\n"), done.stderr


def test_check_and_the_route_by_files_never_import_flower(tmp_path):
    plan, own = write_consortium(tmp_path, count=1)
    request, reply = tmp_path / "request.json", tmp_path / "reply.json"
    commands = [
        ["check", plan, own["north"]],
        ["request", plan, own["home"], "--out", request],
        ["respond", request, own["north"], "--out", reply, "--yes"],
        ["inspect", reply],
        ["site", "review", own["north"]],
    ]
    done = python(
        "import sys; sys.modules['flwr'] = None; from flower_tfl.cli.main import main\n"
        f"for sys.argv[1:] in {[list(map(str, command)) for command in commands]}:\n"
        "    try: main()\n"
        "    except SystemExit as stop: assert not stop.code"
    )
    assert done.returncode == 0 and "weighted mean residuals" in done.stdout, done.stderr
