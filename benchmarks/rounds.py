"""A whole round, less Flower's transport and the analyses of sensitivity, which take longer."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, ask_privately, respond
from flower_tfl.clients.site import as_target
from flower_tfl.estimation.estimators import Estimation
from flower_tfl.estimation.pipelines import gather_evidence
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.uncertain import Uncertain, critical_value
from flower_tfl.protocol.messages import Answer
from flower_tfl.round.combine import usable_answers
from flower_tfl.runtime.simulation.given_sites import gather_sites
from flower_tfl.study.site_file import PolicyTable


def run_round(
    study: tfl.Study,
    own: pd.DataFrame,
    others: Mapping[str, pd.DataFrame],
    seed: int,
    policy: PolicyTable | None = None,
) -> tuple[Target, dict[str, Answer], Estimation]:
    with warnings.catch_warnings(action="ignore"):
        home, *sources = gather_sites(study, [("target", own), *others.items()], seed, policy)
        if study.exchange == "private":
            target = as_target(home, study, sent=ask_privately(home, study))
        else:
            target = ask(home, study)
        answers = usable_answers(target, [respond(one, lambda: target.request) for one in sources])
    return target, answers, Estimation(target, gather_evidence(target, answers))


def intervals(target: Target, theta: Uncertain, terms: Iterable[str]) -> list[list[float]]:
    """For each term: the estimate, its standard error, and the interval's ends."""
    order = [target.study.model("structural").names.index(term) for term in terms]
    beta = theta @ target.structural.to_beta[:, order]
    errors = np.sqrt(np.diag(beta.covariance))
    half = critical_value(target.study.level, beta.cluster_df) * errors
    return np.transpose([beta.value, errors, beta.value - half, beta.value + half]).tolist()
