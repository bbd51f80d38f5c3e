"""A site's privacy budget, in words."""

import math
import re

from flower_tfl.errors import counted, quoted
from flower_tfl.privacy.private.ledger import Budget
from flower_tfl.privacy.private.recovery import WRITTEN_OFF
from flower_tfl.results.report.message_numbers import Block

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
