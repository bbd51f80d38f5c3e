"""The text of a drafted study file."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from flower_tfl import limits
from flower_tfl.data.checks.problems import toml_key
from flower_tfl.study.settings import as_label

_EXACT = """\
exchange   = "summary"  # point estimates and covariances | replicates, with the paper's GLMs
adjustment = "penalised"  # ridge models: each site answers the part of the question that it can
# To go back to the paper's GLMs, change the line above to: adjustment = "glm"
# For confounders that no formula captures, at sites of 200 patients or more: adjustment = "learnt"
primary    = "fed_adaptive"  # borrows as far as sites agree | fed_bs, the paper's, shown beside it
# missing_values = ["-99"]  # missing-value codes, besides blank, NA and the like
# missing_outcome = "weight"  # keeps patients whose outcome is missing; not with time
# missing_covariates = "indicator"  # keeps those who lack a covariate other than a modifier
"""
_PRIVATE = """\
exchange   = "private"  # each site spends epsilon; `flower-tfl precision` shows what that gives
adjustment = "penalised"  # for the target's own fit | glm
# missing_values = ["-99"]  # missing-value codes, besides blank, NA and the like
"""


@dataclass(frozen=True)
class Draft:
    """`more` are keys to write as given. A private study's `flags` and `uncapped` need caps."""

    outcome: str
    family: str
    treatment: str
    covariates: list[str]
    modifiers: list[str]
    levels: dict[str, list[str]]
    cluster: str
    more: Mapping[str, str | float]
    flags: Sequence[str] = ()
    uncapped: Sequence[str] = ()
    codes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)


def toml_value(value: str | float | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _caps(draft: Draft) -> str:
    title = "[caps]  # winsorising: a value outside is moved to the bound, and counted\n"
    if not (draft.flags or draft.uncapped):
        return f"# {title}# cost = [0, 100000]\n"
    lines = [f"{toml_key(name)} = [0, 1]\n" for name in draft.flags]
    lines += [
        f"# {toml_key(name)} = [lowest, highest]  # fill this in\n" for name in draft.uncapped
    ]
    return title + "".join(lines)


def render(draft: Draft, to_check: list[str]) -> str:
    checks = "".join(f"# CHECK: {' '.join(note.split())}\n" for note in to_check)
    listed = "".join(
        f"{toml_key(name)} = {toml_value(own)}\n" for name, own in draft.levels.items()
    )
    for name, scores in draft.codes.items():
        listed += f"\n[codes.{toml_key(name)}]\n"
        listed += "".join(f"{toml_key(level)} = {as_label(scores[level])}\n" for level in scores)
    given = "".join(f"{name:10} = {toml_value(value)}\n" for name, value in draft.more.items())
    if draft.family == "survival":
        given += 'measure    = "risk"  # by the horizon | rmst, the restricted mean survival time\n'
    return f"""\
# A flower-tfl study. It is sent to every site, and so are the levels below.
{checks}
outcome    = {toml_value(draft.outcome)}
family     = {toml_value(draft.family)}  # binary | count | continuous | survival
{given}treatment  = {toml_value(draft.treatment)}
covariates = {toml_value(draft.covariates)}
modifiers  = {toml_value(draft.modifiers)}  # for whom does it work? None gives the average effect
missing    = "error"  # error | drop
{_PRIVATE if "epsilon" in draft.more else _EXACT}\
# link = "identity"  # effects as differences | log, as ratios of risks or means
# describe = true  # each source also sends its flow of patients and its baseline table
# population = "overlap"  # of patients who could have had either treatment | treated | all
# shared_bias = 0.25  # for fed_adaptive: the SD of a bias that all the sources share
# target_data = "covariates"  # if the target has not used the treatment, or has no outcomes

[levels]  # first: the control arm, no event, or the reference. Add any that only other sites have
{listed}
# [eligibility]  # whom the study is about, at every site. A blank is never eligible
# age      = {{ from = 60, to = 75 }}  # bounds included; either may be left out
# admitted = {{ from = 2020-03-01, to = 2020-05-31 }}  # whole days
# concept  = {{ in = [201826, 443238] }}  # text in quotes, such as "0389", is compared as text
# stage    = {{ not_in = ["IV"] }}
# dx       = {{ starts_with = ["I63"] }}  # I63, I63.4, I639 and so on

# [codes.stage]  # merges levels at every site; list the merged one under [levels]
# III = "III-IV"
# IV  = "III-IV"

# [outcomes.bleed]  # a further outcome, by its column, in the same round
# role = "secondary"  # or negative_control

# [models]  # right-hand sides; by default each holds every covariate
# propensity = "age + sex"
# tilting    = "age + sex"

# [ranges]  # a value outside is an error, or missing under missing = "drop"
# age = [18, 110]

{_caps(draft)}
# [labels]  # for the report and its figures
# age = "Age (years)"

[bootstrap]
replicates = 250  # at most {limits.REPLICATES}
scheme     = "resample"  # resample | bayesian, with which GLMs cope better with rare levels
# cluster  = {toml_value(draft.cluster)}  # where rows are not independent
"""
