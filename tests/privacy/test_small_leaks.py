"""Figures that are sent only for display, identifiers, and searches by refusal."""

import json

import numpy as np
import pytest
from helpers import keys, patients, write_site

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, respond
from flower_tfl.protocol import codec, files
from flower_tfl.protocol.messages import Answer
from flower_tfl.runtime.simulation.given_sites import gather_sites, read_policy

RANDOM = np.random.default_rng(5)
ROWS = patients(1, 400).assign(
    year=RANDOM.integers(2012, 2020, 400), cost=RANDOM.lognormal(8, 0.5, 400), mrn=np.arange(400)
)
ANY_COLUMN = {"allowed_columns": list(ROWS)}


def reply_of(rows=ROWS, policy=None, site=None, **more):
    plan = tfl.Study(**keys(exchange="summary") | more)
    (home,) = gather_sites(plan, [("home", ROWS[::2])], 0, read_policy(ANY_COLUMN))
    request = ask(home, plan).request
    site = site or gather_sites(plan, [("north", rows)], 0, read_policy(policy))[0]
    return files.from_text(files.to_text(respond(site, lambda: request)))


def test_means_for_display_keep_three_figures_or_a_tenth_of_an_sd():
    answer = reply_of(covariates=["age", "sex", "stage", "year"]).content
    before = dict(zip(answer.profile.columns, answer.profile.values[0], strict=True))
    assert before["age"] == round(ROWS.age.mean(), 1) != ROWS.age.mean()
    assert before["sex[M]"] == round((ROWS.sex == "M").mean(), 3)
    assert before["year"] == round(ROWS.year.mean(), 1)
    assert answer.effective_n == int(answer.effective_n) <= 400


def test_the_largest_weight_does_not_give_the_greatest_cost():
    costs = ROWS.cost.copy()
    found = set()
    for greatest in (1.01, 1.1, 1.2):
        costs[ROWS.cost.idxmax()] = greatest * ROWS.cost.max()
        found.add(reply_of(ROWS.assign(cost=costs), sample_weights="cost").content.largest_weight)
    assert found == {5} and 2 < ROWS.cost.nlargest(3).mean() / ROWS.cost.mean() < 4.5


@pytest.mark.parametrize(
    "more",
    [
        {"covariates": ["sex", "stage", "mrn"]},
        {"sample_weights": "mrn"},
        {"outcome": "mrn", "family": "continuous"},
    ],
    ids=str,
)
def test_an_identifier_is_no_variable_unless_the_site_names_it(more):
    reply = reply_of(**more)
    assert (reply.content.code, reply.content.names) == ("identifier", ("mrn",))
    assert codec.reply_to_proto(reply).refusal.code == "column_not_allowed"  # for older releases
    assert isinstance(reply_of(policy=ANY_COLUMN, **more).content, Answer)


def test_it_can_be_the_cluster_and_a_concept_can_be_a_covariate():
    assert isinstance(reply_of(bootstrap={"cluster": "mrn"}).content, Answer)
    plan = tfl.Study(**keys(covariates=["sex", "stage", "gender_concept_id"]))
    rows = ROWS.assign(gender_concept_id=ROWS.ckd)
    assert tfl.simulate(plan, rows[::2], {"north": rows[1::2]}).sites().n[1] == 200


def test_the_log_points_out_a_search_for_the_oldest_age(tmp_path):
    oldest = ROWS.assign(age=ROWS.age.mask(ROWS.index == 1, 104))
    site = tfl.Site.load(file := write_site(tmp_path, "north", oldest))
    for bound in (120, 100, 110, 102):
        reply_of(site=site, ranges={"age": [0, bound]})
    reply_of(site=site, modifiers=[])
    lines = map(json.loads, file.with_suffix(".audit.jsonl").read_text().splitlines())
    assert ["search" in line.get("alert", "") for line in lines] == [False] * 3 + [True, False]
