"""What a site has spent and has left, with all else that a reader of those figures must know."""

from dataclasses import dataclass
from pathlib import Path

from flower_tfl.privacy.private.accounting import epsilon_of
from flower_tfl.privacy.private.ledger import Charge, Ledger, most_affordable, spent
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.study.site_file import PolicyTable


@dataclass(frozen=True)
class Budget:
    """`fault` says why the ledger cannot be used. `exact_messages` have left without noise."""

    policy: PolicyTable
    charges: tuple[Charge, ...] = ()
    exact_messages: int = 0
    fault: str = ""

    @property
    def spent(self) -> float:
        """As ε."""
        return epsilon_of(spent(self.charges))

    @property
    def most_affordable(self) -> float:
        return most_affordable(self.charges, self.policy.epsilon_budget)


def read_budget(ledger: Ledger, policy: PolicyTable) -> Budget:
    sent = (entry for log in ledger.records.logs for entry in log.sent_entries())
    exact = len({Path(entry["sent"]).name for entry in sent})
    try:
        return Budget(policy, ledger.charges(), exact)
    except Refusal as refusal:
        return Budget(policy, (), exact, refusal.detail)
