"""What a site reads before it sends: the message's size, its cost, and the approval page."""

import hashlib
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flower_tfl.errors import counted, quoted
from flower_tfl.privacy.private.ledger import Budget
from flower_tfl.privacy.private.recovery import WRITTEN_OFF
from flower_tfl.protocol.files import to_text
from flower_tfl.protocol.messages import Answer, Reply, Request, declarations, held, is_noisy
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import LINES, NAMES, NOTES, TALLIES, Guards, Matrix, Summary
from flower_tfl.results.report import wording
from flower_tfl.results.report.advice import text_of
from flower_tfl.results.report.cohort_text import criteria
from flower_tfl.results.report.message_text import (
    CLOSING,
    Block,
    as_text,
    blocks,
    in_parts,
    rules_passed,
)
from flower_tfl.results.report.notice_texts import some_of
from flower_tfl.results.report.templating import render
from flower_tfl.storage import write_file
from flower_tfl.study.analysis import Analysis, compile_analysis
from flower_tfl.study.plan import Study, all_columns, by_outcome, flow_steps

if TYPE_CHECKING:
    import pandas as pd

# The most that a message would hold.


def forecast_message(analysis: Analysis, site: str, as_target: bool) -> Block:
    """The most that would leave, from the study alone."""
    study, studies = analysis.study, by_outcome(analysis.study)
    primary, *further = (_sizes(compile_analysis(one), site, as_target) for one in studies.values())
    sizes, own_rows = primary, ", if its rows are others" if as_target else ""
    for name, own in zip(list(studies)[1:], further, strict=True):
        sizes[f"The same for the outcome {name}{own_rows}"] = sum(own.values())
    lines = [f"{counted(sum(sizes.values()), 'number')}, by the exchange {study.exchange!r}."]
    if analysis.is_private:
        lines.append(f"They come from noisy sums alone, and cost ε = {study.epsilon:g}.")
    if analysis.sources_trim:
        lines = [f"At most {lines[0]}", "It leaves out, and names, what its policy would refuse."]
    if analysis.sends_replicates:
        lines.append('With exchange = "summary" they would be far fewer.')
    table = [[what, f"{count:,}"] for what, count in sizes.items() if count]
    return Block(
        f"What a {'target' if as_target else 'source'} would send", lines, ["", "Numbers"], table
    )


def _sizes(analysis: Analysis, site: str, as_target: bool) -> dict[str, int]:
    sizes = {}
    for declaration in declarations(Request if as_target else Answer).values():
        shape = declaration.expected(analysis, site) if declaration.expected else None
        if shape and not shape.at_most:
            may_withhold = shape.optional and not as_target
            label = declaration.label + (", if the policy allows" if may_withhold else "")
            sizes[label] = len(shape.columns) * (shape.rows or analysis.rows_sent)
    if as_target:
        return sizes
    return sizes | (_noisy_sizes(analysis) if analysis.is_private else _exact_sizes(analysis, site))


def _noisy_sizes(analysis: Analysis) -> dict[str, int]:
    k = len(analysis.by_arm.names)
    return {
        "Their covariance": k * (k + 1) // 2,
        "The count of rows, ε, and the confounding that noise may leave": 3,
        "The outcome's SD": int(analysis.sends_outcome_sd),
    }


def _exact_sizes(analysis: Analysis, site: str) -> dict[str, int]:
    study = analysis.study
    counts = 3 + study.needs_tilting + (study.bootstrap.cluster is not None)
    tallies = 2 if analysis.follow_up in ("seen", "censoring") else 0
    sizes = {
        "Counts of rows, and the effective size": counts,
        "The outcome model's dispersion": int(analysis.is_penalised and not analysis.kind.is_risk),
        "The outcome's SD": int(analysis.sends_outcome_sd),
        "Counts of incomplete rows, and the largest weight": tallies + analysis.is_weighted,
    }
    if study.describe:
        terms = len(study.profile(study.adjusters).names) - 1
        by_arm = 1 + sum(len(study.levels_of(one)) for one in (*study.adjusters, study.outcome))
        by_arm += len(study.may_lack) + (analysis.follow_up == "seen")  # counts of the missing
        described = len(flow_steps(study)) + len(analysis.arms) * by_arm + 2 * terms
        sizes["Its flow of patients, baseline table and balance, about"] = described
    if not analysis.sends_replicates:
        k, t = len(analysis.structural.names), len(analysis.tilting.names)
        p = len(study.model("outcome", site).names) if study.needs_outcome_models else 0
        p, large = (0, ", if every cell is large") if analysis.is_penalised else (p, "")
        s, untilted = k + p if study.needs_tilting else 0, k if analysis.needs_untilted else 0
        sizes[f"Jacobian{large}"] = s * (t - 1)
        sizes[f"Covariances{large}"] = (s * (s + 1) + untilted * (untilted + 1)) // 2
    return sizes


# A site's privacy budget, in words.


NO_PATIENT_ID = (
    "Each row is taken as one patient, since the policy names no patient_id. A patient who has "
    "several rows is protected less."
)


def _rounded_up(epsilon: float) -> str:
    return f"{math.ceil(100 * epsilon - 1e-6) / 100:g}"


def balance(budget: Budget) -> list[str]:
    if budget.fault:
        return [budget.fault]
    left = budget.most_affordable
    messages = [charge for charge in budget.charges if charge.key != WRITTEN_OFF]
    lost = " and what was written off" if len(messages) < len(budget.charges) else ""
    return [
        f"This site has spent ε = {_rounded_up(budget.spent)} of its budget of "
        f"{budget.policy.epsilon_budget:g}, at δ = 1e-6, on "
        f"{counted(len(messages), 'private message')}{lost}.",
        f"What is left allows one more study at up to ε = {left:g}, or several at less. Costs add "
        "up roughly as their squares do."
        if left
        else "Nothing is left.",
    ]


def limits_of_guarantee(budget: Budget) -> list[str]:
    policy, lines = budget.policy, [NO_PATIENT_ID]
    if policy.patient_id is not None:
        lines = [f"A patient is all the rows that share a value of {policy.patient_id!r}."]
    if "private" not in policy.exchanges:
        lines.append('The policy does not name "private" under exchanges, so nothing can be spent.')
    if exact := [name for name in policy.exchanges if name != "private"]:
        lines.append(f"The policy accepts the exchange {quoted(exact)}, outside the guarantee.")
    if budget.exact_messages:
        lines.append(
            f"This site has sent {counted(budget.exact_messages, 'message')} without noise, "
            "outside the guarantee."
        )
    return lines


def _to_the_second(time: str) -> str:
    return re.sub(r"\.\d+", "", time)


def spending(budget: Budget) -> Block:
    rows = [
        [
            _to_the_second(charge.time),
            charge.site,
            charge.target,
            charge.study,
            f"{charge.epsilon:g}",
        ]
        for charge in budget.charges
    ]
    lines = [*balance(budget), *limits_of_guarantee(budget)]
    return Block("The privacy budget", lines, ["Drawn", "Site", "Target", "Study", "ε"], rows)


# The table that `flower-tfl precision` prints.


OPTIMISTIC = "Stand-ins agree with the target. Real sources differ, and then give wider intervals."


def describe_widths(study: Study, widths: "pd.DataFrame", draws: int, has_stand_ins: bool) -> str:
    """`widths` has a column for each term, and the target's own in its last row."""
    alone, rows = widths.iloc[-1], []
    for label, row in widths.iterrows():
        rows.append(
            [str(label), *(_cell(width, own) for width, own in zip(row, alone, strict=True))]
        )
    title = (
        f"Width of {study.primary}'s {wording.percent(study.level)} interval, in "
        f"{wording.link_scale(compile_analysis(study))} (and as a share of the target's own)"
    )
    lines = [f"Each is the mean over {counted(draws, 'draw')} of the noise. Nothing was spent."]
    if has_stand_ins:
        lines.append(OPTIMISTIC)
    return as_text([Block(title, lines, ["", *widths.columns], rows)]).strip()


def _cell(width: float, own: float) -> str:
    share = width / own if own > 0 else math.nan
    return wording.number(width) + ("" if math.isnan(share) else f" ({share:.0%})")


# What a privacy officer reads first: five short answers about one message.


PRIVATE_CHECKS = (
    "Each patient's part in every sum is cut to a fixed length, and noise is added to the sum. The "
    "message is worked out from such sums alone, so it would be nearly as likely with any one "
    "patient added or removed. That holds whatever the recipient already knows.",
    "No rule about small cells applies, since a refusal would itself tell something.",
)
NO_GUARANTEE = (
    "Nothing from the privacy budget. These figures are exact: rules protect them, and there is "
    "no formal guarantee."
)


@dataclass(frozen=True)
class AtTheSender:
    """What only the sending site knows. If it `is_undrawn`, the message is just a stand-in."""

    budget: Budget
    fewest: Mapping[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    is_undrawn: bool = False


def overview(
    message: Request | Reply, asked: Request | None, local: AtTheSender | None
) -> list[Block]:
    request = message if isinstance(message, Request) else asked
    return [
        Block("Who asks", list(_who(message, request))),
        Block("What is asked", _question(request)),
        Block("What leaves", list(_leaving(message, request, local))),
        Block("What was checked", list(_checks(message, local))),
        Block("What is spent", list(spent(message, request, local))),
    ]


def _who(message: Request | Reply, request: Request | None) -> Iterator[str]:
    if isinstance(message, Request):
        yield f"The target {message.target!r} asks every source, and each of them receives this."
    elif request is None:
        yield f"{message.site!r} replies to the request {message.request_id[:12] or '(unread)'}."
    elif not request.request_id:
        yield f"A hub asks {message.site!r} to be the target, and receives this refusal."
    else:
        yield f"The target {request.target!r} asks {message.site!r}, and receives this reply."


def _question(request: Request | None) -> list[str]:
    if request is None:
        return ["A reply does not hold its study. `flower-tfl inspect` on the request shows that."]
    study, columns = request.study, all_columns(request.study)
    by = f", and whether it depends on {some_of(list(study.effect_modifiers))}"
    return [
        f"{f'{study.name}: the' if study.name else 'The'} effect of "
        f"{wording.contrast(compile_analysis(study))}{by if study.effect_modifiers else ''}.",
        *([f"It is about patients with {criteria(study)}."] if study.eligibility else []),
        *([f"It asks the same of {some_of(list(study.outcomes))}."] if study.outcomes else []),
        f"It uses {counted(len(columns), 'column')}: {', '.join(columns)}.",
        f"The study's fingerprint is {study.fingerprint}.",
    ]


def _leaving(
    message: Request | Reply, request: Request | None, local: AtTheSender | None
) -> Iterator[str]:
    if local and local.is_undrawn and request:
        is_request = isinstance(message, Request)
        site = "" if isinstance(message, Request) else message.site
        forecast = forecast_message(compile_analysis(request.study), site, is_request)
        yield f"Nothing has been drawn yet. It would be {' '.join(forecast.lines)}"
        yield from (f"{what}: {count}." for what, count in forecast.rows)
        return
    content = message if isinstance(message, Request) else message.content
    if isinstance(content, Request):
        yield "The study's text, with its levels and bounds."
    yield from _contents(content)
    for name, own in message.outcomes.items():
        yield f"For {name}: {' '.join(_contents(own))}"
    if isinstance(message, Request) or message.has_answer:
        yield CLOSING


def _contents(message: Request | Answer | Reason) -> Iterator[str]:
    """A line for each table, and one for all the single figures."""
    if isinstance(message, Reason):
        yield f"A refusal, which holds no number: {text_of(message)}"
        return
    figures = []
    for _, declaration, value in held(message):
        label = declaration.label
        if isinstance(value, Matrix) and value.values.size:
            size = counted(value.values.size, "number")
            yield f"{label}: {size}. {declaration.meaning}".strip()
        elif isinstance(value, Summary) and (count := _numbers_in(value)):
            yield f"How precise those are (covariances, and slopes): {counted(count, 'number')}."
        elif declaration.encoding is LINES:
            shown = sum(one is not None for line in value for one in line.values)
            yield f"{label}: {counted(shown, 'number')}. Small counts are withheld."
        elif declaration.encoding is NAMES:
            yield f"The words “{label} {some_of(list(value))}.”"
        elif declaration.encoding is NOTES:
            yield f"{counted(len(value), 'note')} in fixed words, with no number."
        elif declaration.encoding is TALLIES or not isinstance(value, Matrix | Summary | Guards):
            figures.append(label[0].lower() + label[1:])
    if figures:
        yield f"Single figures: {'; '.join(figures)}."


def _numbers_in(summary: Summary) -> int:
    sides = np.array([len(summary.covariance), len(summary.naive_covariance)])
    return summary.jacobian.size + int(sides @ (sides + 1)) // 2


def _numbers_of(message: Request | Reply) -> Request | Answer | Reason:
    """The first part that holds any; or else the refusal."""
    if isinstance(message, Request):
        return message
    answers = (
        one for one in (message.content, *message.outcomes.values()) if isinstance(one, Answer)
    )
    return next(answers, None) or message.content


def _checks(message: Request | Reply, local: AtTheSender | None) -> Iterator[str]:
    content = _numbers_of(message)
    if is_noisy(message) or (local and local.is_undrawn):
        yield from PRIVATE_CHECKS
        return
    if isinstance(content, Reason):
        yield "A refusal is one of a fixed list of reasons, with names from the study."
        return
    if content.guards:
        answer = content if isinstance(content, Answer) else None
        yield from (found for _, found in rules_passed(content.guards, answer).rows)
    elif local:
        policy = local.budget.policy
        yield (
            f"The site's rules on small cells (min_cell = {policy.min_cell}) and on dominant "
            f"patients (max_dominance = {policy.max_dominance:g}), in the data and in every "
            "replicate that is not masked."
        )
    else:
        yield "The sender's own rules, which a message by the replicates exchange does not state."
    if message.outcomes and isinstance(message, Reply):
        yield "Each outcome passed those alone, and no two of its answers differ by a few patients."
    if local:
        yield (
            "Before it leaves, it is compared with this site's earlier messages. If it differs "
            "from one by a few patients, a person must decide."
        )


def spent(
    message: Request | Reply, request: Request | None, local: AtTheSender | None
) -> Iterator[str]:
    content = _numbers_of(message)
    if local and local.is_undrawn and request:
        yield (
            f"Drawing the noise will cost ε = {request.study.epsilon:g}, even if the message is "
            "then not sent. Refusing now costs nothing."
        )
    elif is_noisy(message):
        assert not isinstance(content, Reason)
        epsilon = content.study.epsilon if isinstance(content, Request) else content.epsilon
        yield f"It cost ε = {epsilon:g}, at δ = 1e-6. Sending it again costs nothing more."
    else:
        yield "Nothing." if isinstance(content, Reason) else NO_GUARANTEE
    if local and ("private" in local.budget.policy.exchanges or local.budget.charges):
        yield from balance(local.budget)
        yield from limits_of_guarantee(local.budget)


# The approval page: a message in five short answers, and then every number that it holds.


def write_page(
    path: Path,
    message: Request | Reply,
    asked: Request | None = None,
    local: AtTheSender | None = None,
) -> None:
    """With what is `local`, the page is for the sending site's own files."""
    fewest, is_undrawn = (local.fewest, local.is_undrawn) if local else (None, False)
    if is_undrawn and isinstance(message, Request):
        asked = message
    page = render(
        "message.html",
        kind=type(message).__name__.lower(),
        overview=overview(message, asked, local),
        blocks=[] if is_undrawn else blocks(message, fewest),
        asked=blocks(asked) if asked else [],
        digest=hashlib.sha256(to_text(message).encode()).hexdigest(),
        in_parts=in_parts,
        has_exact_counts=bool(fewest),
        warnings=local.warnings if local else (),
    )
    write_file(path, page, private=local is not None)
