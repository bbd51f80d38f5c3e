"""`simulate`: the whole study on one machine; and rehearsals of what each ε would cost."""

import numbers
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from flower_tfl import limits
from flower_tfl.clients.site import Site, rehearsal_site
from flower_tfl.data.readers.read import Data
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError, TFLWarning, close_matches
from flower_tfl.estimation.samples.compute import Compute, Engine
from flower_tfl.results.result import Result
from flower_tfl.runtime.simulation.engines import run_in_process, run_on_ray
from flower_tfl.runtime.simulation.given_sites import PolicyLike, gather_sites, read_policy
from flower_tfl.study.plan import Study

Runtime = Literal["inprocess", "ray"]


def simulate(
    study: Study | str | os.PathLike[str],
    target: Data,
    sources: Mapping[str, Data],
    *,
    seed: int = 0,
    target_name: str = "target",
    policy: PolicyLike = None,
    engine: Engine = "batched",
    runtime: Runtime = "inprocess",
) -> Result:
    """Run a study with every site's data on this machine.

    Parameters
    ----------
    study : Study or path
        The plan, or its file.
    target : path, data frame, function or Site
        The target's data: a data file, a site file, a pandas or Polars frame, or a function that
        returns one. A `Site` takes part as itself, with its own name, policy, secret and log.
    sources : mapping
        Each source's name, and its data in any of the same forms.
    seed : int
        Stands in for the sites' secrets, so it fixes the bootstrap's draws.
    target_name : str
        What the result calls the target.
    policy : mapping or path, optional
        Every site's policy. By default each site file's own, or else the defaults.
    engine : {"batched", "statsmodels"}
        The second refits every replicate with statsmodels, for audits.
    runtime : {"inprocess", "ray"}
        The second uses Flower's simulation engine, and needs the extra `simulation`.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the study or some data are wrong, or the target may not ask.
    AnalysisError
        If too few sources answer, or no estimator has an answer.

    Examples
    --------
    >>> import flower_tfl as tfl
    >>> from flower_tfl import scenarios
    >>> data = scenarios.generate("setting-1", seed=1, sources=2, replicates=100)
    >>> result = tfl.simulate(data.study, data.target, data.sources)
    >>> result.complete
    True
    """
    study = Study.load(study) if isinstance(study, str | os.PathLike) else study
    if not isinstance(study, Study):
        raise InputError(
            f"study is a {type(study).__name__}. Give a tfl.Study, or its file's path."
        )
    if not isinstance(sources, Mapping):
        raise InputError('sources should map names to data, as in {"north": frame_or_path}.')
    if not isinstance(seed, numbers.Integral):
        raise InputError(f"seed is {seed!r}, but should be a whole number.")
    if runtime not in get_args(Runtime):
        hint = close_matches(str(runtime), get_args(Runtime))
        raise InputError(f"runtime {runtime!r} is not known. {hint}")
    Compute(engine)  # an unknown engine is refused before any data are read
    given = [(target_name, target), *((str(name), data) for name, data in sources.items())]
    target_site, *source_sites = gather_sites(study, given, int(seed), read_policy(policy))
    if runtime == "ray":
        return run_on_ray(study, target_site, source_sites, engine)
    return run_in_process(study, target_site, source_sites, engine)[0]


# What each ε would cost in the width of intervals, from rehearsals that spend nothing.


ALONE = "The target alone"
NO_NOISE = "No noise"


def stand_ins(target: Site, sizes: Sequence[int], seed: int) -> list[Site]:
    """Sources of so many patients each, who are drawn from the target's with replacement."""
    table = target._data
    random = np.random.default_rng(seed)
    assert isinstance(table, Table)
    patient = np.arange(table.rows) if table.cluster is None else table.cluster
    rows_of = np.split(np.argsort(patient, kind="stable"), np.cumsum(np.bincount(patient))[:-1])
    sites = []
    for number, size in enumerate(sizes, 1):
        drawn = [rows_of[index] for index in random.integers(len(rows_of), size=size)]
        rows = np.concatenate(drawn)
        name = f"stand-in {number}"
        cluster = np.repeat(np.arange(size), list(map(len, drawn)))
        columns = {column: values[rows] for column, values in table.columns.items()}
        resampled = Table(
            name, columns, len(rows), cluster=None if table.cluster is None else cluster
        )
        sites.append(
            rehearsal_site(target._settings.model_copy(update={"name": name}), resampled, 0)
        )
    return sites


def interval_widths(
    study: Study, sites: Sequence[Site], epsilons: Sequence[float], draws: int, seed: int
) -> pd.DataFrame:
    """The width of the primary estimator's interval, for each ε and each treatment term.

    Each is the mean over some draws of the noise, or NaN if a draw gave no interval. The first site
    is the target.
    """
    rows = {}
    for epsilon in (limits.EPSILON, *sorted(set(epsilons), reverse=True)):
        results = [_rehearse(study, sites, epsilon, seed + draw) for draw in range(draws)]
        label = NO_NOISE if epsilon == limits.EPSILON else f"ε = {epsilon:g}"
        rows[label] = _widths(results, study.primary)
    return pd.DataFrame(rows | {ALONE: _widths(results, "target_only")}).T


def _rehearse(study: Study, sites: Sequence[Site], epsilon: float, seed: int) -> Result:
    """Run the study at one ε, as if every site had opted in with budget enough."""
    estimators = tuple(dict.fromkeys(["target_only", *study.estimators]))
    if study.target_data == "covariates":
        estimators = study.estimators
    plan = study.model_copy(update={"epsilon": epsilon, "estimators": estimators})
    target, *sources = (_willing(site, epsilon, seed) for site in sites)
    with warnings.catch_warnings(action="ignore", category=TFLWarning):
        return run_in_process(plan, target, sources)[0]


def _willing(site: Site, epsilon: float, seed: int) -> Site:
    """The site, with a policy that allows the private exchange at this ε."""
    settings = site._settings
    keys: Mapping[str, object] = {"exchanges": ("private",), "epsilon_budget": epsilon}
    settings = settings.model_copy(update={"policy": settings.policy.model_copy(update=keys)})
    return rehearsal_site(settings, site._data, seed)


def _widths(results: Sequence[Result], estimator: str) -> "pd.Series[float]":
    """An estimator's mean width over the results, for each term that holds the treatment."""
    study = results[0].study
    model = study.model("structural")
    terms = [
        name
        for name, parts in zip(model.names, model.parts, strict=True)
        if any(part.factor.column == study.treatment for part in parts)
    ]
    widths = []
    for result in results:
        table = result.tidy()
        estimates = table[table.estimator == estimator].set_index("term").reindex(terms)
        widths.append(estimates.conf_high - estimates.conf_low)
    return pd.concat(widths, axis=1).mean(axis=1, skipna=False)
