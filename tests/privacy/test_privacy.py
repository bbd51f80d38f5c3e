"""What leaves a site, and what its policy holds back."""

import json
import os
import re
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import OPEN, assert_same, keys, of, patients, row, sites, study, write_site, write_toml

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, respond
from flower_tfl.privacy.site_records import rehearsal_seed
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.files import to_text
from flower_tfl.protocol.values import Matrix
from flower_tfl.runtime.simulation.engines import run_in_process
from flower_tfl.runtime.simulation.given_sites import gather_sites, read_policy

TARGET, SOURCES = sites()
NORTH = SOURCES["north"]


def rehearsed(plan, frames, policy=None):
    return gather_sites(plan, frames.items(), 0, read_policy(policy))


def answer(plan, frame=NORTH, policy=None, target=TARGET, change=lambda means: means):
    """North's reply to a target with no policy of its own, which may tamper with its means."""
    request = ask(
        *rehearsed(plan, {"target": target}, OPEN | {"max_replicates": 10_000}), plan
    ).request
    if request.means is not None:
        means = Matrix(request.means.columns, change(request.means.values.copy()))
        request = make_request(plan, "target", means, "")
    return respond(*rehearsed(plan, {"north": frame}, policy), lambda: request).content


def with_rare(column, level, count, frame=NORTH, other=None):
    return frame.assign(
        **{column: np.where(frame.index < count, level, frame[column].replace(level, other))}
    )


def test_one_message_each_way_whose_size_does_not_grow_with_the_rows():
    plan, sizes = study(), []
    for rows in (300, 30_000):
        target, *sources = rehearsed(
            plan, {"target": patients(0, rows), "p": patients(1, rows), "q": patients(2, rows)}
        )
        _, transfers = run_in_process(plan, target, sources)
        assert [(one.site, one.is_reply) for one in transfers] == [
            ("p", False),
            ("q", False),
            ("p", True),
            ("q", True),
        ]
        sizes.append([len(one.payload) for one in transfers])
    assert sizes[0] == sizes[1]


def recognisable(seed):
    """No two patients share an age or an outcome, and nobody's age is near a mean age."""
    frame, random = patients(seed, 300, "continuous"), np.random.default_rng([seed, 1])
    return frame.assign(
        age=random.choice([40, 80], 300) + random.random(300), y=frame.y + random.random(300)
    )


def found_in(content, values):
    """Those of the values that some bytes hold, as doubles or in decimal, to seven digits."""
    numbers = [
        np.frombuffer(content, kind, (len(content) - start) // 8, start)
        for kind in ("<f8", ">f8")
        for start in range(8)
    ]
    numbers.append([float(text) for text in re.findall(rb"\d+\.\d+", content)])
    numbers = np.abs(np.concatenate(numbers))
    numbers, sizes = np.sort(numbers[np.isfinite(numbers)]), np.abs(values)
    below, above = (np.searchsorted(numbers, sizes * (1 + gap)) for gap in (-1e-7, 1e-7))
    return list(np.asarray(values)[above > below])


def test_no_seed_and_no_patients_value_travels_or_is_stored(tmp_path):
    plan = study(family="continuous", modifiers=["age"])
    frames = {"target": recognisable(0), "north": recognisable(1)}
    target, *sources = rehearsed(plan, frames)
    result, transfers = run_in_process(plan, target, sources)
    result.save(tmp_path, report=False)
    request, reply = (one.payload for one in transfers)
    stored = (tmp_path / "result.json").read_bytes()

    # The search finds what is meant to be there.
    assert found_in(request, [frames["target"].age.mean()])
    assert found_in(reply, [float(f"{frames['north'].age.mean():.3g}")])
    assert found_in(stored, [frames["target"].y.mean()])

    values = np.concatenate([frame[name] for frame in frames.values() for name in ("age", "y")])
    for content in (request, reply, stored):
        assert found_in(content, values) == []
        for seed in (rehearsal_seed(0, name) for name in frames):
            spellings = (b"%d" % seed, b"%x" % seed, seed.to_bytes(32), seed.to_bytes(32, "little"))
            assert not any(one in content for one in spellings)
    assert found_in(stored, ask(target, plan).request.means.values[1:, 1]) == []


def request_file(cli, site, **changes):
    assert (
        cli("request", write_toml(Path("s.toml"), keys(**changes)), site, "--out", "r.json").status
        == 0
    )
    return json.loads(Path("r.json").read_text())


def values_of(matrix):
    values = np.reshape(matrix["values"], (-1, len(matrix["columns"])))
    return pd.DataFrame(values, columns=matrix["columns"])[~np.array(matrix["masked"])]


def test_a_request_depends_on_the_patients_only_through_means_and_digests(cli, tmp_path):
    """This also sees a value that was rounded, which no search could tell from chance."""
    rests = []
    for frame in (recognisable(0), recognisable(1)):
        sent = request_file(cli, write_site(tmp_path, "home", frame), family="continuous")
        for key in ("request_id", "commitment", "checksum"):
            assert re.fullmatch("[0-9a-f]{64}", sent.pop(key))
        means = values_of(sent["means"])
        assert len(means) == 31 and means.age.between(50, 70).all()
        assert means.drop(columns=["Intercept", "age"]).stack().between(0.1, 0.9).all()
        del sent["means"]["values"]
        rests.append(sent)
    assert rests[0] == rests[1]


@pytest.mark.parametrize(
    ("estimators", "sent"),
    [
        (["target_only"], set()),
        (["fed_ss_naive"], {"naive_augmentation"}),
        (["fed_ss", "fed_bs"], {"augmentation", "profile"}),
        (
            ["fed_adaptive"],
            {"augmentation", "profile", "outcome_coefficients", "outcome_relations"},
        ),
    ],
)
def test_a_source_sends_only_what_the_estimators_need(estimators, sent):
    content = answer(study(estimators=estimators))
    assert {name for name, value in vars(content).items() if isinstance(value, Matrix)} == sent


@pytest.mark.parametrize(
    ("frame", "policy", "code", "names"),
    [
        (with_rare("stage", "I", 2, other="II"), None, "small_cells", ("stage[I]",)),
        (
            with_rare("stage", "III", 10, other="II"),
            {"min_cell": 11},
            "small_cells",
            ("stage[III]",),
        ),
        (with_rare("ckd", 0, 1, other=1), None, "small_cells", ("ckd[0]",)),
        (NORTH.assign(ckd=np.where(NORTH.index < 2, 7.5, 3.0)), None, "small_cells", ("ckd",)),
        (with_rare("y", 1, 2, other=0), None, "small_arm_or_outcome", ("y[1]",)),
        (NORTH, {"min_effective_n": 399}, "low_effective_n", ()),
        (NORTH, {"max_parameter_share": 0.01}, "too_few_rows", ()),
        (NORTH, {"max_replicates": 29}, "too_many_replicates", ()),
        (
            NORTH,
            {"allowed_columns": ["y", "a", "age", "sex"]},
            "column_not_allowed",
            ("ckd", "stage"),
        ),
        (NORTH, {"approved_studies": []}, "study_not_approved", ()),
        (NORTH, {"approved_studies": [study(31).fingerprint]}, "study_not_approved", ()),
    ],
)
def test_what_a_policy_refuses(frame, policy, code, names):
    content = answer(study(), frame, policy)
    assert (content.code, content.names) == (code, names)


def test_an_approved_study_is_answered():
    assert answer(study(), policy={"approved_studies": [study().fingerprint]}).rows == len(NORTH)


def test_a_thin_level_matters_only_where_its_summaries_would_leave():
    thin, without = with_rare("stage", "I", 2, other="II"), "age + sex + ckd"
    scores_only = answer(
        study(models={"tilting": without, "outcome": f"{without} + a * sex"}), thin
    )
    assert scores_only.outcome_coefficients is not None
    assert not any("stage" in name for name in scores_only.profile.columns)
    outcome_too = answer(study(models={"tilting": without}), thin)
    assert outcome_too.outcome_coefficients is None and outcome_too.augmentation is not None
    assert ("outcome_model_cells", ("stage[I]",)) in [
        (one.code, one.names) for one in outcome_too.cautions
    ]


def test_a_site_that_withholds_its_outcome_model_still_serves_the_papers_estimators():
    open_, closed = (
        tfl.simulate(study(), TARGET, SOURCES, policy={"share_outcome_model": share})
        for share in (True, False)
    )
    assert list(of(closed, "fed_bs")) == list(of(open_, "fed_bs"))
    assert list(of(closed, "fed_adaptive")) == list(of(closed, "target_only"))
    assert "share_outcome_model" in row(closed, "north").notes


def test_a_crafted_mean_cannot_single_out_a_patient():
    plan = study(models={"tilting": "age"})

    def at_the_oldest(rows):
        def change(means):
            means[rows, 1] = NORTH.age.max() - 0.5
            return means

        return change

    assert answer(plan, change=at_the_oldest(slice(None))).code == "low_effective_n"
    content = answer(plan, change=at_the_oldest([4, 9]))
    for matrix in (content.augmentation, content.outcome_coefficients):
        assert list(np.flatnonzero(np.isnan(matrix.values).all(axis=1))) == [4, 9]


def test_crafted_splines_cannot_single_out_a_patient():
    age = NORTH.age.drop_duplicates(keep=False).iloc[0]
    knots = [round(age + step, 2) for step in (-0.05, 0, 0.05)]
    hinges = " + ".join(
        f"bs(age, knots=[{knot}], degree=1, lower_bound=0, upper_bound=120)" for knot in knots
    )
    assert answer(study(4, models={"tilting": hinges})).code == "small_cells"
    content = answer(study(4, models={"outcome": f"a + {hinges}"}))
    assert (
        content.outcome_coefficients is None and content.cautions[0].code == "outcome_model_cells"
    )


def test_rows_that_tilting_removes_do_not_count_towards_a_cell():
    # Of north's 12 patients with ckd, 11 have a stage that the target lacks.
    frame = NORTH.assign(
        ckd=(NORTH.index < 12).astype(int), stage=["III"] * 11 + ["I", *NORTH.stage[12:]]
    )
    content = answer(
        study(models={"tilting": "stage"}), frame, target=TARGET[TARGET.stage != "III"]
    )
    assert content.outcome_coefficients is None and content.cautions[-1].names == ("ckd[1]",)


def test_no_replicate_shows_one_patients_measurement():
    frame = patients(1, 200, "continuous").assign(sex=["M"] * 12 + ["F"] * 188, a=[0, 1] * 100)
    plan = study(400, family="continuous", models={"outcome": "a * sex", "tilting": "1"})

    def shown(policy):
        psi = answer(plan, frame, policy).outcome_coefficients.values
        return np.isclose(psi.sum(axis=1)[:, None], frame.y[1:12:2], rtol=0, atol=1e-9).sum()

    assert shown(OPEN) > 0 == shown(None)


def test_small_counts_are_withheld():
    gappy = lambda count: NORTH.assign(age=NORTH.age.where(NORTH.index >= count))  # noqa: E731
    assert (
        answer(study(missing="drop"), gappy(1)).dropped
        == answer(study(missing="drop"), gappy(2)).dropped
    )
    assert answer(study(missing="drop"), gappy(4)).dropped.value == 4
    target = with_rare("stage", "I", 20, TARGET, "II")
    result = tfl.simulate(
        study(),
        target.assign(a=[0] * 15 + [*target.a[15:]]),
        {"n": patients(1, 2000)},
        policy={"min_cell": 11},
    )
    hidden = [one.level for one in result._findings.diagnostics.baseline if None in one.counts]
    assert hidden[0] == "I" and len(hidden) == 2


def test_the_targets_request_obeys_its_policy():
    with pytest.raises(tfl.InputError, match=r"cannot be the target.*'stage\[I\]'.*min_cell"):
        tfl.simulate(study(), with_rare("stage", "I", 2, TARGET, "II"), SOURCES)
    with pytest.raises(tfl.InputError, match=r"cannot be the target.*max_replicates"):
        tfl.simulate(study(2001), TARGET, SOURCES)
    with pytest.raises(tfl.InputError, match="'min_cel' is not known"):
        tfl.simulate(study(), TARGET, SOURCES, policy={"min_cel": 1})


def test_a_real_site_has_a_secret_a_log_and_one_answer_to_each_question(tmp_path):
    plan = study()
    request = ask(tfl.Site.load(write_site(tmp_path, "home", TARGET)), plan).request
    files = [write_site(tmp_path / copy, "north", NORTH) for copy in ("one", "twin")]
    first, again, twin = (
        to_text(respond(tfl.Site.load(path), lambda: request)) for path in (files[0], *files)
    )
    assert first == again != twin

    secret = files[0].with_suffix(".secret")
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600 and secret.read_text().strip() not in first
    entries = [
        json.loads(line) for line in files[0].with_suffix(".audit.jsonl").read_text().splitlines()
    ]
    assert [entry["decision"] for entry in entries] == ["answered"] * 2
    assert entries[0]["study_fingerprint"] == plan.fingerprint and entries[0]["target"] == "home"
    assert (files[0].parent / entries[0]["sent"]).read_text() == first
    assert (files[0].parent / entries[0]["asked"]).read_text() == to_text(request)

    os.chmod(secret, 0o644)
    assert respond(tfl.Site.load(files[0]), lambda: request).content.code == "internal_error"


def test_the_log_is_private_and_records_requests_and_refusals(cli, tmp_path):
    home = write_site(tmp_path, "home", TARGET)
    north = write_site(tmp_path, "north", with_rare("stage", "I", 2, other="II"))
    sent = request_file(cli, home)
    assert cli("respond", "r.json", north, "--out", "north.json", "--yes").status == 0
    logs = [site.with_suffix(".audit.jsonl") for site in (home, north)]
    asked, declined = (json.loads(log.read_text()) for log in logs)
    assert asked["decision"] == "requested"
    assert json.loads((home.parent / asked["sent"]).read_text()) == sent
    assert [declined[key] for key in ("decision", "reason", "names")] == [
        "declined",
        "small_cells",
        ["stage[I]"],
    ]
    for path in (*logs, home.parent / asked["sent"], north.parent / declined["sent"]):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("secret", ["", "ab" * 31, "not hexadecimal"])
def test_a_damaged_secret_is_neither_used_nor_replaced(cli, tmp_path, secret):
    home = write_site(tmp_path, "home", TARGET)
    path = home.with_suffix(".secret")
    path.write_text(secret)
    path.chmod(0o600)
    ran = cli("request", write_toml(Path("s.toml"), keys()), home, "--out", "r.json")
    assert ran.status == 2 and "secret is damaged" in ran.err
    assert path.read_text() == secret and not Path("r.json").exists()


def test_nothing_leaves_that_cannot_be_logged(tmp_path):
    request = ask(*rehearsed(study(), {"target": TARGET}), study()).request
    path = write_site(tmp_path, "north", NORTH)
    path.with_suffix(".audit.jsonl").mkdir()
    assert respond(tfl.Site.load(path), lambda: request).content.code == "internal_error"


@pytest.mark.usefixtures("fallbacks")
def test_no_cell_exception_or_path_leaves_a_site(tmp_path):
    def broken():
        raise RuntimeError("MARKER in /srv/patients")

    bad = NORTH.astype({"age": object}).assign(
        age=lambda frame: frame.age.mask(frame.index == 5, "MARKER")
    )
    files = {
        name: write_site(tmp_path, name, frame)
        for name, frame in {"cell": bad, "gone": NORTH, "db": NORTH, "ok": NORTH}.items()
    }
    files["gone"].with_name("data.csv").unlink()
    sources = [
        tfl.Site.load(path, data=broken if name == "db" else None) for name, path in files.items()
    ]
    result, transfers = run_in_process(study(), *rehearsed(study(), {"target": TARGET}), sources)
    assert list(result.sites().reason_code[1:]) == [
        "bad_values",
        "internal_error",
        "data_unreadable",
        "",
    ]
    assert "'age'" in row(result, "cell").reason and row(result, "db").status == "failed"
    assert not any(
        secret in one.payload
        for one in transfers
        for secret in (b"MARKER", b"data.csv", b"/srv", bytes(tmp_path))
    )
    assert all(
        "MARKER" in files[name].with_suffix(".audit.jsonl").read_text() for name in ("cell", "db")
    )


def test_data_from_a_callable(tmp_path):
    assert_same(
        tfl.simulate(study(), lambda: TARGET, {"north": lambda: NORTH}),
        tfl.simulate(study(), TARGET, {"north": NORTH}),
    )
