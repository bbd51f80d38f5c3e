"""What a recipient can still learn of one patient under the default policy, against guessing.

    python benchmarks/recipient.py

The recipient has the message, and a large sample of the same population. Each figure is the median
error in the patient's age, in SDs of age, over the messages that left. These are particular
methods, so they show what can be learnt at least, not at most.
"""

import numpy as np
import pandas as pd
from runner import print_table

import flower_tfl as tfl
from flower_tfl.clients.holding import ask
from flower_tfl.clients.source import draft_reply
from flower_tfl.protocol.messages import Answer
from flower_tfl.runtime.simulation.given_sites import gather_sites

SITES, ROWS, MEAN, SD = 100, 500, 68, 14
EXCHANGES = ("replicates", "summary")
KEYS = {"outcome": "cost", "treatment": "a", "family": "continuous", "covariates": ["age", "sex"]}


def cohort(seed: int, rows: int = ROWS) -> pd.DataFrame:
    generator = np.random.default_rng(seed)
    sex, arm = generator.integers(2, size=(2, rows))
    age, cost = generator.normal(MEAN, SD, rows), np.exp(generator.normal(9, 0.6, rows))
    return pd.DataFrame({"age": age, "sex": sex, "a": arm, "cost": cost})


POPULATION = cohort(10**6, 4000)


def cell(errors: list[float]) -> str:
    left = f" ({100 * len(errors) / SITES:.0f}% left)" * (len(errors) < SITES)
    return f"{np.median(np.abs(errors)) / SD:.2f}{left}" if errors else "none left"


def dearest_patient(cost: float, exchange: str) -> list[float]:
    """The leading direction of ψ's covariance, times the design's Gram matrix, is a row."""
    study, errors = tfl.Study(**KEYS, exchange=exchange), []
    request = ask(gather_sites(study, [("target", POPULATION)], 0, None)[0], study).request
    model = study.model("outcome")
    design = model.matrix({name: POPULATION[name].to_numpy() for name in POPULATION}, 4000)
    root = np.linalg.cholesky(design @ design.T)
    for seed in range(SITES):
        rows = cohort(seed)
        rows.loc[0, "cost"] = cost
        (site,) = gather_sites(study, [("source", rows)], seed, None)
        answer = draft_reply(site, lambda: request).reply.content
        if not isinstance(answer, Answer) or answer.outcome_coefficients is None:
            continue
        psi, size = answer.outcome_coefficients.values, len(design)
        V = answer.summary.covariance[-size:, -size:] if answer.summary else np.cov(psi[1:].T)
        row = root @ np.linalg.eigh(root.T @ V @ root)[1][:, -1]
        errors.append(row[model.names.index("age")] / row[0] - rows.age[0])
    return errors


def oldest_in_a_cell(size: int, exchange: str | None) -> list[float]:
    """From a request that tilts on age within the cell: its mean age, and the largest replicate."""
    keys = KEYS | {"covariates": ["age", "rare"], "models": {"tilting": "age * rare"}}
    study = tfl.Study(**keys, exchange=exchange or "summary")
    seen, truths = [], []
    for seed in range(2 * SITES):
        rows = cohort(seed).assign(rare=np.arange(ROWS) < size)
        try:
            request = ask(gather_sites(study, [("target", rows)], seed, None)[0], study).request
        except tfl.InputError:
            continue
        ages = request.means.values[:, 3] / request.means.values[:, 2]
        seen.append([1, ages[0], np.nanmax(ages), np.nanstd(ages)][: 4 if exchange else 1])
        truths.append((seed, rows.age[:size].max()))
    # The recipient learns how to use those figures on cohorts of its own making.
    seeds, truth = np.transpose(truths)
    x, own = np.array(seen), seeds >= SITES
    return list(x[~own] @ np.linalg.lstsq(x[own], truth[own])[0] - truth[~own])


def main() -> None:
    rows = []
    guess = cell([cohort(seed).age[0] - MEAN for seed in range(SITES)])
    for cost in (50_000, 100_000, 140_000, 200_000):
        found = [cell(dearest_patient(cost, exchange)) for exchange in EXCHANGES]
        rows.append([f"Reply: one cost of {cost:,} among 500 of about 8,000", guess, *found])
    for size in (3, 5, 11, 30):
        found = [cell(oldest_in_a_cell(size, exchange)) for exchange in (None, *EXCHANGES)]
        rows.append([f"Request: the oldest of {size} in a tilted cell", *found])
    print_table(["The patient", "Guessing", "Replicates", "Summary"], rows)


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore")
    main()
