"""The study: the plan that all sites agree on, checked before any data are read.

After `Study` come the things that follow from one: a separate study for each outcome, the keys that
travel and the format that they need, and the steps of its flow of patients.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Self

from pydantic import model_validator

from flower_tfl.errors import Problems, close_matches, quoted
from flower_tfl.study.eligibility import Explicit
from flower_tfl.study.keys import FurtherOutcome, StudyKeys
from flower_tfl.study.outcomes import KINDS, kind_name
from flower_tfl.study.settings import at
from flower_tfl.study.validity import check_study

FORMAT_1_KEYS = frozenset(
    {"format", "name", "outcome", "family", "treatment", "covariates", "modifiers", "missing"}
    | {"missing_values", "estimators", "primary", "weights", "level", "clip", "min_sources"}
    | {"levels", "models", "sites", "bootstrap", "selection"}
)
"""What a site of the first release knows. It refuses any other key, even at its default."""

FORMAT_3_KEYS = frozenset(
    {"adjustment", "eligibility", "codes", "population", "outcomes", "describe"}
)

TARGET_KEYS = frozenset({"subgroups", "labels", "shared_bias"})
"""These concern the target alone, so they reach no source and change no fingerprint."""


class Study(StudyKeys):
    """An analysis plan. Give the study file's keys as keywords, or use `Study.load(path)`.

    The manual's page on the study file has every key. Each is also an attribute.

    Parameters
    ----------
    outcome, treatment : str
        Column names.
    family : str
        "binary", "count", "continuous" or "survival".
    time : str, optional
        The column of follow-up time, for survival; or of person-time, which makes a count a rate.
    horizon : float, optional
        For survival, the time at which the risk, or the restricted mean, is taken.
    covariates : list of str, optional
        What to adjust for.
    modifiers : list of str, optional
        What the effect may depend on. With none, there is one average effect.
    levels : dict, optional
        Each categorical column's levels: the reference, the control arm or no event first.
    primary : str, default "fed_bs"
        The estimator that gives the answer.
    exchange : {"replicates", "summary", "private"}
        What the sites send: bootstrap replicates; point estimates and covariances; or those with
        noise, under differential privacy.
    epsilon : float, optional
        What each site spends under the private exchange, at δ = 1e-6.
    **keys
        Any other key of the study file. A table is a dict.

    Raises
    ------
    InputError
        Naming each key that is wrong.

    Examples
    --------
    >>> import flower_tfl as tfl
    >>> study = tfl.Study(
    ...     outcome="died",
    ...     family="binary",
    ...     treatment="arm",
    ...     covariates=["age"],
    ...     modifiers=["sex"],
    ...     levels={"arm": ["placebo", "aspirin"], "sex": ["F", "M"]},
    ... )
    >>> study.primary
    'fed_bs'
    """

    if TYPE_CHECKING:  # the keys are taken as a file has them: lists and plain mappings

        def __init__(self, /, **keys: Any) -> None: ...

    @property
    def fingerprint(self) -> str:
        """Names this plan, whatever the layout of its file. Sites approve studies by it."""
        keys = self.model_dump(mode="json", exclude_defaults=True, exclude=set(TARGET_KEYS))
        return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()

    def check_site_names(self, names: Iterable[str]) -> None:
        """Once all the sites are known: the study must name no other, and weigh them all."""
        known = list(names)
        problems = Problems()
        weights = self.weights if isinstance(self.weights, dict) else {}
        for key, listed in (("sites", self.sites), ("weights", weights)):
            for name in listed:
                if name not in known:
                    hint = close_matches(name, known)
                    problems.add(f"key '{key}.{name}' names no site here. {hint}")
        absent = [name for name in known if name not in weights]
        if weights and absent:
            problems.add(
                f"key 'weights' lacks {quoted(absent)}. Give every site a weight, the target "
                "too; 0 leaves a site out."
            )
        problems.refuse()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.outcomes:
            problems = Problems()
            problems.add(*_check_outcomes(self))
            problems.refuse()
            by_outcome(self)
        else:
            check_study(self)
        return self


class _CovariatesOnly(Study):
    """A study as it applies to the file of a target that gives only its covariates."""

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.adjusters, *filter(None, [self.sample_weights]))


def at_the_target(study: Study) -> Study:
    """The study to read the target's table with, which may not need outcome or treatment.

    It is for reading that table, and for nothing else.
    """
    return study if study.target_data == "all" else _CovariatesOnly.model_construct(**dict(study))


# A study with `[outcomes.NAME]`, as the separate studies that it stands for.

BY_COLUMN = ("levels", "ranges", "caps", "codes", "labels")
"""The study's tables whose keys are column names."""


def by_outcome(study: Study) -> dict[str, Study]:
    """A study of each outcome alone, the primary first. All the statistics take such a study."""
    if not study.outcomes:
        return {study.outcome: study}
    studies = _separate_studies(json.dumps(keys_by_outcome(study)))
    if isinstance(study, _CovariatesOnly):
        return {name: at_the_target(separate) for name, separate in studies.items()}
    return dict(studies)


@lru_cache(maxsize=4)
def _separate_studies(text: str) -> dict[str, Study]:
    """Check and build each outcome's study. The keys come as JSON, so that they can be cached."""
    (primary, keys), *further = json.loads(text).items()
    studies = {primary: Study(**keys)}
    problems = Problems()
    for name, keys in further:
        with problems.noted(), at(f"for 'outcomes.{name}'"):
            studies[name] = Study(**keys)
    problems.refuse()
    return studies


def all_columns(study: Study) -> tuple[str, ...]:
    """Every column that a site must have, for all the outcomes."""
    columns = [name for separate in by_outcome(study).values() for name in separate.columns]
    return tuple(dict.fromkeys(columns))


def _check_outcomes(study: StudyKeys) -> Iterator[str]:
    """The problems with `[outcomes]` itself. Each outcome's own study is checked apart."""
    if study.outcome in study.outcomes:
        yield (
            f"key 'outcomes.{study.outcome}' names the primary outcome. Remove it; another horizon "
            "or link for that column is another study."
        )
    if study.exchange == "private":
        yield (
            "exchange = \"private\" does not support 'outcomes'. Make a study of each outcome, "
            "which costs its own epsilon."
        )


def keys_by_outcome(study: StudyKeys) -> dict[str, dict[str, Any]]:
    """The keys of each outcome's own study.

    The primary comes first and the negative controls last, in the same order at every site.
    """
    primary: dict[str, Any] = study.model_dump(mode="json") | {"outcomes": {}}
    order = sorted(
        study.outcomes, key=lambda name: (study.outcomes[name].role != "secondary", name)
    )
    studies = {study.outcome: primary}
    for name in order:
        studies[name] = _further_outcome_keys(primary, name, study.outcomes[name])

    # No study may have an entry for a column that only another outcome uses.
    outcome_columns = {keys[key] for keys in studies.values() for key in ("outcome", "time")}
    shared = {study.treatment, *study.adjusters, *study.eligibility, study.sample_weights}
    for keys in studies.values():
        unused = outcome_columns - shared - {keys["outcome"], keys["time"]}
        for table in BY_COLUMN:
            keys[table] = {name: entry for name, entry in keys[table].items() if name not in unused}
    return studies


def _further_outcome_keys(
    primary: Mapping[str, Any], name: str, further: FurtherOutcome
) -> dict[str, Any]:
    """A further outcome's keys. It inherits the primary's only where they suit its family."""
    keys = deepcopy(dict(primary))
    family = further.family or primary["family"]
    keys |= {"outcome": name, "family": family, "describe": False}
    if family != primary["family"]:
        keys |= {"horizon": None, "measure": "risk"}
        if family not in ("count", "survival"):
            keys["time"] = None

    keys |= further.model_dump(exclude_none=True, exclude={"role"})
    keys["time"] = keys["time"] or None
    if further.link is None and keys["link"] not in (*KINDS[kind_name(keys)].ratios, "identity"):
        keys["link"] = None
    if keys["time"]:
        keys["missing_outcome"] = None
    elif not keys["missing_outcome"]:
        for models in (keys["models"], *keys["sites"].values()):
            models["follow_up"] = None
    return keys


# The keys that travel to the sources, and the format of message that they need.


def travelling_keys(study: Study) -> dict[str, Any]:
    """The study as sources get it: a key that is newer than format 1 goes only if it is used."""
    keys = study.model_dump(mode="json", exclude_none=True, exclude=set(TARGET_KEYS))
    used = FORMAT_1_KEYS | set(study.model_dump(exclude_defaults=True))
    return {key: value for key, value in keys.items() if key in used}


def newer_keys(study: Study) -> list[str]:
    """What the study uses that a site of the first release would refuse."""
    keys = [key for key in travelling_keys(study) if key not in FORMAT_1_KEYS]
    if study.models.follow_up is not None:
        keys.append("models.follow_up")
    if len(study.levels_of(study.treatment)) > 2:
        keys.append(f"levels.{study.treatment}")
    return keys


def format_4_keys(study: Study) -> list[str]:
    """What the study uses that needs version 0.4.0 at every site."""
    return [
        f"eligibility.{column}"
        for column, criterion in study.eligibility.items()
        if isinstance(criterion, Explicit)
    ]


def format_of(study: Study) -> int:
    """The oldest format of message whose readers can run the study."""
    if format_4_keys(study):
        return 4
    if study.exchange == "private" or FORMAT_3_KEYS & set(newer_keys(study)):
        return 3
    return 2 if newer_keys(study) else 1


def target_keys(study: Study) -> dict[str, Any]:
    """The keys that concern the target alone, where they are not at their defaults."""
    return study.model_dump(mode="json", exclude_defaults=True, include=set(TARGET_KEYS))


def with_target_keys(study: Study, keys: Mapping[str, Any]) -> Study:
    """A study that has travelled, with the keys that stayed behind."""
    kept_back = {key: value for key, value in keys.items() if key in TARGET_KEYS}
    return Study(**study.model_dump() | kept_back) if kept_back else study


# The steps from the rows that a site reads to the rows that it analyses.


READ = "read"
COMPLETE = "complete"
WEIGHTED = "weight above 0"
ANALYSED = "analysed"
RECORDED = "recorded: "
ELIGIBLE = "eligible: "


def flow_steps(study: Study) -> list[str]:
    """The names of the study's steps, in order. Each names the rows that are left after it."""
    steps = [READ]
    for column in study.eligibility:
        steps += [RECORDED + column, ELIGIBLE + column]
    if study.missing == "drop":
        steps.append(COMPLETE)
    if study.sample_weights is not None:
        steps.append(WEIGHTED)
    return [*steps, ANALYSED]
