"""What a recipient can still learn of one patient under the default policy, against guessing.

    python benchmarks/recipient.py

The recipient has the message, and a large sample of the same population. Each figure is the median
error in the patient's age, in SDs of age, over the messages that left. These are particular
methods, so they show what can be learnt at least, not at most.
"""

import numpy as np
import pandas as pd
from runner import print_table
from scipy.stats import mannwhitneyu

import flower_tfl as tfl
from flower_tfl.clients.holding import request_over_flower
from flower_tfl.clients.source import draft_reply
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.runtime.simulation.given_sites import gather_sites

SITES, ROWS, MEAN, SD = 100, 500, 68, 14
EXCHANGES = ("replicates", "summary", "private")
EPSILON = 4
KEYS = {"outcome": "cost", "treatment": "a", "family": "continuous", "covariates": ["age", "sex"]}


def cohort(seed: int, rows: int = ROWS) -> pd.DataFrame:
    generator = np.random.default_rng(seed)
    sex, arm = generator.integers(2, size=(2, rows))
    age, cost = generator.normal(MEAN, SD, rows), np.exp(generator.normal(9, 0.6, rows))
    return pd.DataFrame({"age": age, "sex": sex, "a": arm, "cost": cost})


POPULATION = cohort(10**6, 4000)


def study_by(exchange: str, caps: dict | None = None, **keys) -> tfl.Study:
    if exchange == "private":
        caps = caps or {"age": [0, 130], "sex": [0, 1], "rare": [0, 1], "cost": [0, 50_000]}
        used = [keys["outcome"], *keys["covariates"]]
        keys |= {"epsilon": EPSILON, "caps": {name: caps[name] for name in used if name in caps}}
    return tfl.Study(**keys, exchange=exchange)


def request_from(study: tfl.Study, rows: pd.DataFrame, seed: int) -> Request:
    (site,) = gather_sites(study, [("target", rows)], seed, None)
    return request_over_flower(site, study)


def answer_from(request: Request, rows: pd.DataFrame, seed: int) -> Answer | None:
    """A rehearsal remembers no earlier message, so nothing is held."""
    (site,) = gather_sites(request.study, [("source", rows)], seed, None)
    answer = draft_reply(site, lambda: request).reply.content
    return answer if isinstance(answer, Answer) and answer.outcome_coefficients else None


def cell(errors: list[float]) -> str:
    left = f" ({100 * len(errors) / SITES:.0f}% left)" * (len(errors) < SITES)
    return f"{np.median(np.abs(errors)) / SD:.2f}{left}" if errors else "none left"


def dearest_patient(cost: float, exchange: str) -> list[float]:
    """The leading direction of ψ's covariance, times the design's Gram matrix, is a row."""
    study, errors = study_by(exchange, **KEYS), []
    request = request_from(study, POPULATION, 0)
    model = study.model("outcome")
    design = model.matrix({name: POPULATION[name].to_numpy() for name in POPULATION}, 4000)
    root = np.linalg.cholesky(design @ design.T)
    for seed in range(SITES):
        rows = cohort(seed)
        rows.loc[0, "cost"] = cost
        if (answer := answer_from(request, rows, seed)) is None:
            continue
        psi, size = answer.outcome_coefficients.values, len(design)
        if exchange == "private":  # which sends no covariance of ψ
            miss = psi[0] - np.linalg.lstsq(design.T, POPULATION.cost)[0]
            V = np.outer(miss, miss)
        else:
            V = answer.summary.covariance[-size:, -size:] if answer.summary else np.cov(psi[1:].T)
        row = root @ np.linalg.eigh(root.T @ V @ root)[1][:, -1]
        errors.append(row[model.names.index("age")] / row[0] - rows.age[0])
    return errors


def oldest_in_a_cell(size: int, exchange: str | None) -> list[float]:
    """From a request that tilts on age within the cell: its mean age, and the largest replicate."""
    keys = KEYS | {"covariates": ["age", "rare"], "models": {"tilting": "age * rare"}}
    study = study_by(exchange or "summary", **keys)
    seen, truths = [], []
    for seed in range(2 * SITES):
        rows = cohort(seed).assign(rare=np.arange(ROWS) < size)
        try:
            request = request_from(study, rows, seed)
        except tfl.InputError:
            continue
        ages = request.means.values[:, 3] / request.means.values[:, 2]
        seen.append([1, ages[0], np.nanmax(ages), np.nanstd(ages)][: 4 if exchange else 1])
        truths.append((seed, rows.age[:size].max()))
    # The recipient learns how to use those figures on cohorts of its own making.
    seeds, truth = np.transpose(truths)
    x, own = np.array(seen), seeds >= SITES
    return list(x[~own] @ np.linalg.lstsq(x[own], truth[own])[0] - truth[~own])


def one_more_patient(exchange: str) -> list[float]:
    """Two requests, as if the site kept no record of the first: the change in the sum of ages."""
    study, errors = study_by(exchange, **KEYS), []
    for seed in range(SITES):
        rows = cohort(seed)
        before, after = (
            len(some) * request_from(study, some, 2 * seed + index).means.of(["age"])[0, 0]
            for index, some in enumerate([rows[1:], rows])
        )
        errors.append(np.clip(after - before, MEAN - 3 * SD, MEAN + 3 * SD) - rows.age[0])
    return errors


def membership(size: int, exchange: str) -> str:
    """The AUC of telling a known row that is in a site from one that is not, with 15 covariates.

    The recipient knows the true model, sees how far the row would move ψ and its covariance in the
    directions that they err, and learns how to weigh the two on cohorts of its own making.
    """
    names = [f"x{index}" for index in range(15)]
    keys = {"outcome": "y", "treatment": "a", "family": "continuous", "covariates": names}
    study = study_by(exchange, dict.fromkeys([*names, "y"], (-4, 4)), **keys)

    def patients(seed: int, rows: int) -> pd.DataFrame:
        generator = np.random.default_rng([seed, 1])
        frame = pd.DataFrame(generator.normal(size=(rows, 16)), columns=[*names, "y"])
        return frame.assign(a=generator.integers(2, size=rows))

    request, model, seen = request_from(study, patients(SITES, 4000), 0), study.model("outcome"), []
    slopes = [model.names.index(name) for name in names]
    for seed in range(SITES):
        rows = patients(seed, 2 * size)
        if (answer := answer_from(request, rows[:size], seed)) is None:
            continue
        x, y, psi = rows[names].to_numpy(), rows.y.to_numpy(), answer.outcome_coefficients.values
        V = np.cov(psi[1:].T) if exchange == "replicates" else np.eye(len(psi.T))
        if exchange == "summary":
            V = answer.summary.covariance[-len(V) :, -len(V) :]
        V = V[np.ix_(slopes, slopes)]
        spread = np.einsum("ni,ij,nj->n", x, V / V.diagonal().mean() - np.eye(15), x)
        seen.append(np.transpose([y * (x @ psi[0, slopes]), y**2 * spread, spread]))
    own, half = np.vstack(seen[::2]), len(seen[::2])
    weights = np.linalg.lstsq(own, np.tile(np.repeat([1, -1], size), half))[0]
    areas = [mannwhitneyu(*np.split(one @ weights, 2)).statistic / size**2 for one in seen[1::2]]
    return f"{np.mean(areas):.2f}"


def main() -> None:
    rows = []
    guess = cell([cohort(seed).age[0] - MEAN for seed in range(SITES)])
    for cost in (50_000, 100_000, 140_000, 200_000):
        found = [cell(dearest_patient(cost, exchange)) for exchange in EXCHANGES]
        rows.append([f"Reply: one cost of {cost:,} among 500 of about 8,000", guess, *found])
    for size in (3, 5, 11, 30):
        found = [cell(oldest_in_a_cell(size, exchange)) for exchange in (None, *EXCHANGES)]
        rows.append([f"Request: the oldest of {size} in a tilted cell", *found])
    found = [cell(one_more_patient(exchange)) for exchange in EXCHANGES]
    rows.append(["Two requests: the one who joined", guess, *found])
    for size in (150, 1000):
        found = [membership(size, exchange) for exchange in EXCHANGES]
        rows.append([f"Reply: membership among {size:,} (AUC)", "0.50", *found])
    header = ["The patient", "Guessing", "Replicates", "Summary", f"Private, ε = {EPSILON}"]
    print_table(header, rows)


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore")
    main()
