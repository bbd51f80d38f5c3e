"""Who should answer, who was asked, and what came back. Both strategies keep one."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

from flower_tfl.clients.site import log
from flower_tfl.errors import InputError, printable, quoted
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.files import write_message
from flower_tfl.protocol.messages import Reply, Request, Silence
from flower_tfl.strategies import saved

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
    """`sources` are the expected sites' names, or their number, or None for whoever is there."""

    def __init__(self, request: Request, sources: Sources, messages: Path | None) -> None:
        self.request = request
        self.names = None if sources is None or isinstance(sources, int) else list(sources)
        self.count = sources if isinstance(sources, int) else len(self.names or ())
        self.folder = None if messages is None else saved.folder_for(messages, request)
        self.asked: Nodes = {}
        self.replies: dict[int, Reply] = {}
        self.silences: dict[int, Silence] = {}
        self.unattributed: list[Silence] = []
        self.kept: dict[str, Reply] = {}
        self.notes: list[str] = []
        self.awaited = list(self.names or ())
        self.watch: Callable[[RollCall], None] = lambda roll: None
        if self.folder is not None:
            write_message(self.folder / saved.REQUEST, request)

    def keep_saved_answers(self) -> None:
        """Their sites are then not asked."""
        assert self.folder is not None and self.names is not None
        answers = saved.saved_answers(self.folder)
        self.kept = {name: reply for name, reply in answers.items() if name in self.names}
        self.awaited = [name for name in self.names if name not in self.kept]
        if others := sorted(set(answers) - set(self.kept)):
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
                if name != self.request.target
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
        needed = self.count if self.count or self.names == [] else self.request.study.min_sources
        self.asked = wait_for(candidates, lambda nodes: len(nodes) >= needed, seconds)
        while self.names is None and not self.count:  # nobody said how many: let stragglers in
            before = self.asked
            self.asked = wait_for(candidates, before.__ne__, min(seconds, SETTLE_SECONDS))
            if len(self.asked) <= len(before):
                break

    def receive(self, node: int, decode: Callable[[], Reply]) -> None:
        """Check a reply before any arithmetic, and save it at once."""
        try:
            reply = decode()
            check_reply(reply, self.request)
            if reply.site != (self.asked.get(node) or reply.site):
                raise InputError(
                    f"it calls itself {quoted([reply.site])}, not its registered name."
                )
            if self.names is not None and reply.site not in self.names:
                raise InputError(f"{quoted([reply.site])} is not among the study's sources.")
        except InputError as error:
            self._note(node, Silence("", "failed", f"Its reply was refused: {error}"))
            return
        self.replies[node] = reply
        if self.folder is not None and saved.save_reply(self.folder, reply):
            self.notes.append(
                f"{quoted([reply.site])} gave no answer this time. Its earlier answer is still in "
                f"{self.folder}, and is not in this result."
            )
        self._heard(reply.site)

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

    def outcomes(self) -> list[Reply | Silence]:
        """One for each site that was asked or expected."""
        late = Silence("", "timed_out", "It did not reply before the deadline.")
        absent = Silence("", "timed_out", "It did not connect before the deadline.")
        found: list[Reply | Silence] = [*self.kept.values(), *self.replies.values()]
        quiet = {node: name for node, name in self.asked.items() if node not in self.replies}
        found += [
            _named(self.silences.get(node, late), name) for node, name in quiet.items() if name
        ]

        # Where Flower gives no names, a node that sent no reply is known only by elimination.
        nameless = sum(not name for name in quiet.values())
        fates = self.unattributed + [late] * (nameless - len(self.unattributed))
        fates += [absent] * (self.count - len(found) - len(fates))
        missing = sorted(set(self.names or ()) - {outcome.site for outcome in found})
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
