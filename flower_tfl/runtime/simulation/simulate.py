"""`simulate`: the whole study on one machine, through the real Strategy and ClientApp."""

import numbers
import os
from collections.abc import Mapping
from typing import Literal, get_args

from flower_tfl.data.readers.read import Data
from flower_tfl.errors import InputError, close_matches
from flower_tfl.estimation.samples.compute import Compute, Engine
from flower_tfl.results.result import Result
from flower_tfl.runtime.simulation.given_sites import PolicyLike, gather_sites, read_policy
from flower_tfl.runtime.simulation.in_process import run_in_process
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
    Compute(engine)
    given = [(target_name, target), *((str(name), data) for name, data in sources.items())]
    own, *others = gather_sites(study, given, int(seed), read_policy(policy))
    if runtime == "ray":
        from flower_tfl.runtime.simulation.on_ray import run_on_ray

        return run_on_ray(study, own, others, engine)
    return run_in_process(study, own, others, engine)[0]
