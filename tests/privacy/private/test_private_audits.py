"""A recipient who knows two neighbouring data sets, and sees every noisy sum, tells them apart.

That is more than any message shows. Its test is the likelihood ratio, which is the most powerful.
Under ρ-zCDP by Gaussian noise, Φ⁻¹(power) − Φ⁻¹(size) is at most √(2ρ), which is stricter than ε.
"""

import inspect
import math

import numpy as np
import pandas as pd
import pytest
from helpers import patients, study
from private_networks import PRIVATE
from scipy.stats import beta, norm

from flower_tfl.data.private_table import private_table
from flower_tfl.data.table import Table
from flower_tfl.privacy.private import noisy_sums
from flower_tfl.privacy.private import noisy_sums as messages
from flower_tfl.privacy.private.noisy_sums import DELTA, rehearsal_noise, rho_of, secure_noise
from flower_tfl.study.site_file import SiteFile

EPSILON = 8
FAULTS = {
    "halved noise": ("axis=0), GRID / math.sqrt", "axis=0), GRID / 2 / math.sqrt"),
    "no cut": ("LONGEST / np.maximum(length, 1)", "LONGEST"),
}


def mechanism(fault):
    """`PrivateRows`, with one fault put into its text."""
    if fault is None:
        return noisy_sums.PrivateRows
    text, (right, wrong), names = inspect.getsource(noisy_sums), FAULTS[fault], {}
    assert text.count(right) == 1
    exec(text.replace(right, wrong), names)
    return names["PrivateRows"]


def says_present(release, tables, truth, noise):
    """One draw from `tables[truth]`. The recipient works out what the other would have summed."""
    seen, other = [], []

    def drawing(totals, sd):
        seen.append((totals, noise(totals, sd), sd))
        return seen[-1][1]

    def replaying(totals, sd):
        other.append(totals)
        return seen[len(other) - 1][1]

    release(tables[truth], drawing)
    release(tables[1 - truth], replaying)
    for_truth = sum(
        np.sum(((noisy - theirs) / sd) ** 2 - ((noisy - own) / sd) ** 2)
        for (own, noisy, sd), theirs in zip(seen, other, strict=True)
    )
    return (for_truth > 0) == truth


def audit(release, tables, draws, noise, doubt):
    """Whether the guarantee is broken, by Clopper–Pearson limits on the size and the power."""
    false, true = (
        sum(says_present(release, tables, truth, noise) for _ in range(draws)) for truth in (0, 1)
    )
    size, power = beta.isf(doubt, false + 1, draws - false), beta.ppf(doubt, true, draws - true + 1)
    assert power > size, "the recipient must be able to learn something"
    by_rho = norm.ppf(power) - norm.ppf(size) > math.sqrt(2 * rho_of(EPSILON))
    return by_rho or power > math.exp(EPSILON) * size + DELTA


@pytest.mark.parametrize("fault", [None, *FAULTS])
def test_one_sum_with_opendps_noise(fault):
    rows = mechanism(fault)
    tables = [Table("", {"x": np.array(x)}, len(x)) for x in ([0.5], [0.5, 3])]

    def release(table, noise):
        rows(table, rho_of(EPSILON), noise).noisy_sum(lambda rows: rows.columns["x"][None], 1, 1)

    assert audit(release, tables, 1500, secure_noise(), 1e-6) == (fault is not None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # without the cut
@pytest.mark.parametrize("fault", [None, *FAULTS])
@pytest.mark.parametrize("role", ["target", "source with repeated rows"])
def test_a_whole_message_and_a_patient_unlike_any_other(role, fault, monkeypatch):
    caps = {"age": [0, 400], "ckd": [0, 1]}
    plan = study(**PRIVATE | {"epsilon": EPSILON, "caps": caps})
    repeats = 20 if "repeated" in role else 1
    site = SiteFile(name="north", policy={"patient_id": "mrn"} if repeats > 1 else {})
    usual = patients(1, 300).assign(mrn=range(300))
    usual.loc[usual.index % 6 > 0, "y"] = 0
    odd = {"y": 1, "a": 0, "age": 400, "sex": "M", "ckd": 1, "stage": "III", "mrn": -1}
    frames = [usual, pd.concat([usual, pd.DataFrame([odd] * repeats)])]
    tables = [private_table(plan, frame, site) for frame in frames]
    older = private_table(plan, patients(2, shift=1), SiteFile(name="home"))
    asked = messages.private_request(plan, older, "home", rehearsal_noise(0))
    monkeypatch.setattr(messages, "PrivateRows", mechanism(fault))

    def release(table, noise):
        if role == "target":
            return messages.private_request(plan, table, "north", noise)
        return messages.private_answer(asked, table, "north", noise)

    assert audit(release, tables, 200, rehearsal_noise(1), 0.01) == (fault is not None)
