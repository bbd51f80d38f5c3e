"""Who should answer, who was asked, and what came back. Both strategies keep one."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from flower_tfl.clients.site import log
from flower_tfl.errors import InputError, printable, quoted
from flower_tfl.protocol.files import Sealed, sender_of, status_of, write_message
from flower_tfl.protocol.messages import Reply, Request, Silence
from flower_tfl.strategies import saved
from flower_tfl.study.plan import Study

Sources = Sequence[str] | int | None
Nodes = dict[int, str]
"""Node id -> the name that it is registered under; empty where Flower gives none."""

_FAILURES = {
    1: "Its ClientApp could not be loaded.",
    2: "Its ClientApp raised an error, or refused the app. The details are in its own log.",
    5: "Its node went offline during the round.",
    6: "A mod in its ClientApp stopped the message.",
    7: "Its node refused the app.",
    8: "Its ClientApp stopped responding.",
}
SETTLE_SECONDS = 1
_EXPIRED = (3, 4)


def wait_for(look: Callable[[], Nodes], enough: Callable[[Nodes], bool], seconds: float) -> Nodes:
    deadline = time.monotonic() + seconds
    while not enough(nodes := look()) and time.monotonic() < deadline:
        time.sleep(0.2)
    return nodes


class RollCall:
    """`sources` are the expected sites' names, or their number, or None for whoever is there.

    `request` is what travels. `verified` gives a reply as the target reads it, or raises
    InputError. A neutral hub can read no sealed reply, and keeps it as it came.
    """

    def __init__(
        self,
        request: Request | Sealed,
        study: Study,
        sources: Sources,
        messages: Path | None,
        verified: Callable[[Reply | Sealed], Reply | Sealed],
    ) -> None:
        self.request, self.study, self.verified = request, study, verified
        self.names = None if sources is None or isinstance(sources, int) else list(sources)
        self.count = sources if isinstance(sources, int) else len(self.names or ())
        self.folder = None if messages is None else saved.folder_for(messages, request)
        self.asked: Nodes = {}
        self.replies: dict[int, Reply | Sealed] = {}
        self.silences: dict[int, Silence] = {}
        self.unattributed: list[Silence] = []
        self.kept: dict[str, Reply | Sealed] = {}
        self.notes: list[str] = []
        self.awaited = list(self.names or ())
        self.watch: Callable[[RollCall], None] = lambda roll: None
        if self.folder is not None:
            write_message(self.folder / saved.REQUEST, request)

    def keep_saved_answers(self) -> None:
        """Their sites are then not asked."""
        assert self.folder is not None and self.names is not None
        answers = saved.saved_answers(self.folder)
        for name in filter(answers.__contains__, self.names):
            with suppress(InputError):
                self.kept[name] = self.verified(answers[name])
        self.awaited = [name for name in self.names if name not in self.kept]
        if others := sorted(set(answers) - set(self.names)):
            self.notes.append(
                f"The saved answers of {quoted(others)} are not used: they are not among this "
                "launch's sources."
            )

    def call(self, look: Callable[[], Nodes], seconds: float) -> list[int]:
        """Wait for the sources to connect, and give the nodes to ask."""

        def candidates() -> Nodes:
            return {
                node: name
                for node, name in look().items()
                if name != sender_of(self.request)
                and (not name or self.names is None or name in self.names)
            }

        self.watch(self)
        if not (self.kept and self._call_the_rest(candidates, seconds)):
            self._call_all(candidates, seconds)
        if all(self.asked.values()):
            self.awaited = [name for name in self.awaited if name in self.asked.values()]
        self.watch(self)
        return sorted(self.asked)

    def _call_the_rest(self, candidates: Callable[[], Nodes], seconds: float) -> bool:
        """False if the nodes have no names to tell them by."""
        rest = set(self.awaited)
        nodes = wait_for(
            candidates, lambda up: rest <= {*up.values()} or "" in up.values(), seconds
        )
        if "" in nodes.values() and not rest <= {*nodes.values()}:
            self.notes.append("Flower gives no names for these nodes, so all are asked again.")
            self.kept, self.awaited = {}, list(self.names or ())
            return False
        self.asked = {node: name for node, name in nodes.items() if name in rest}
        return True

    def _call_all(self, candidates: Callable[[], Nodes], seconds: float) -> None:
        needed = self.count if self.count or self.names == [] else self.study.min_sources
        self.asked = wait_for(candidates, lambda nodes: len(nodes) >= needed, seconds)
        while self.names is None and not self.count:  # nobody said how many: let stragglers in
            before = self.asked
            self.asked = wait_for(candidates, before.__ne__, min(seconds, SETTLE_SECONDS))
            if len(self.asked) <= len(before):
                break

    def receive(self, node: int, decode: Callable[[], Reply | Sealed]) -> None:
        """Check a reply before any arithmetic, and save it at once, as it came."""
        try:
            reply = self.verified(arrived := decode())
            if (site := sender_of(reply)) != (self.asked.get(node) or site):
                raise InputError(f"it calls itself {quoted([site])}, not its registered name.")
            if self.names is not None and site not in self.names:
                raise InputError(f"{quoted([site])} is not among the study's sources.")
        except InputError as error:
            self._note(node, Silence("", "failed", f"Its reply was refused: {error}"))
            return
        self.replies[node] = reply
        if self.folder is not None and saved.save_reply(self.folder, arrived):
            self.notes.append(
                f"{quoted([site])} gave no answer this time. Its earlier answer is still in "
                f"{self.folder}, and is not in this result."
            )
        self._heard(site)

    def statuses(self) -> dict[str, str]:
        """Of the sites that have been heard from."""
        replies = (*self.kept.values(), *self.replies.values())
        silent = {self.asked[node]: one.status for node, one in self.silences.items()}
        return silent | {sender_of(one): status_of(one) for one in replies}

    def _heard(self, site: str) -> None:
        self.awaited = [name for name in self.awaited if name != site]
        self.watch(self)

    def fail(self, node: int | None, code: int) -> None:
        """Flower's error code is kept. Its text is not: it may hold anything of the site's."""
        if code in _EXPIRED:
            self._note(node, Silence("", "timed_out", "The message expired before it replied."))
        else:
            why = _FAILURES.get(code, "Flower reported an error from it. See the site's own log.")
            self._note(node, Silence("", "failed", why))

    def _note(self, node: int | None, silence: Silence) -> None:
        if node is not None and self.asked.get(node):
            self.silences[node] = silence
            self._heard(self.asked[node])
        else:
            self.unattributed.append(silence)

    def outcomes(self) -> list[Reply | Sealed | Silence]:
        """One for each site that was asked or expected."""
        late = Silence("", "timed_out", "It did not reply before the deadline.")
        absent = Silence("", "timed_out", "It did not connect before the deadline.")
        found: list[Reply | Sealed | Silence] = [*self.kept.values(), *self.replies.values()]
        quiet = {node: name for node, name in self.asked.items() if node not in self.replies}
        found += [
            _named(self.silences.get(node, late), name) for node, name in quiet.items() if name
        ]

        # Where Flower gives no names, a node that sent no reply is known only by elimination.
        nameless = sum(not name for name in quiet.values())
        fates = self.unattributed + [late] * (nameless - len(self.unattributed))
        fates += [absent] * (self.count - len(found) - len(fates))
        missing = sorted(set(self.names or ()) - set(map(sender_of, found)))
        if len(set(fates)) == 1 and len(missing) == len(fates):
            found += [_named(fates[0], name) for name in missing]
        elif missing:
            causes = " ".join(dict.fromkeys(fate.reason for fate in fates))
            failed = any(fate.status == "failed" for fate in fates)
            why = f"No reply, and Flower does not say which node was whose. One of these: {causes}"
            found += [Silence(name, "failed" if failed else "timed_out", why) for name in missing]
        else:
            found += [_named(fate, f"unnamed node {i}") for i, fate in enumerate(fates, 1)]
        for outcome in found:
            if isinstance(outcome, Silence):
                log.warning(
                    "Source %r %s: %s", outcome.site, outcome.status, printable(outcome.reason)
                )
        return found


def _named(silence: Silence, name: str) -> Silence:
    return Silence(name, silence.status, silence.reason)
