"""The replies of a round, checked before any is used."""

from collections import Counter
from collections.abc import Sequence

from flower_tfl.errors import InputError, quoted
from flower_tfl.estimation.exchanges.received import usable
from flower_tfl.estimation.findings.site_outcomes import Explained, absent_site
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.messages import Answer, Reply, Silence
from flower_tfl.study.settings import at


class TooFewAnswers(Exception):
    """`absent` are the other sites, each with its reason. `results.analyse` words it."""

    def __init__(self, answers: int, absent: list[Explained]) -> None:
        self.answers, self.absent = answers, absent


def usable_answers(target: Target, outcomes: Sequence[Reply | Silence]) -> dict[str, Answer]:
    """Raises InputError for a reply that does not belong, or TooFewAnswers."""
    names = Counter([target.name, *(outcome.site for outcome in outcomes)])
    if twice := [name for name, count in names.items() if count > 1]:
        raise InputError(f"duplicate site name {quoted(twice)}. Give every site a name of its own.")
    answers = {}
    for outcome in outcomes:
        if isinstance(outcome, Reply):
            with at(f"the reply of {outcome.site!r}"):
                check_reply(outcome, target.request)
            if isinstance(outcome.content, Answer):
                answers[outcome.site] = usable(target, outcome.site, outcome.content)
    if len(answers) < target.study.min_sources:
        absent = [absent_site(one, target.study) for one in outcomes if one.site not in answers]
        raise TooFewAnswers(len(answers), absent)
    return answers
