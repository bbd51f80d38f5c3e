"""What a privacy officer reads first: five short answers about one message."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from flower_tfl.errors import counted
from flower_tfl.privacy.private.ledger import Budget
from flower_tfl.protocol.messages import Answer, Reply, Request, held, is_noisy
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import LINES, NAMES, NOTES, TALLIES, Guards, Matrix, Summary
from flower_tfl.results.report import budget_text, wording
from flower_tfl.results.report.advice import text_of
from flower_tfl.results.report.cohort_text import criteria
from flower_tfl.results.report.message_numbers import Block, foretold, rules_passed
from flower_tfl.results.report.message_text import CLOSING
from flower_tfl.results.report.notice_texts import some_of
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import all_columns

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
        forecast = foretold(compile_analysis(request.study), site, is_request)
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
        yield from budget_text.balance(local.budget)
        yield from budget_text.limits_of_guarantee(local.budget)
