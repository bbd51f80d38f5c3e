"""What the two strategies share: who should answer, what came back, and the result."""

import hashlib
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from flower_tfl.clients.holding import ask, ask_privately
from flower_tfl.clients.site import (
    Site,
    as_target,
    log,
    notes_of,
    refuse_unless_allowed,
    resume,
)
from flower_tfl.errors import AnalysisError, InputError, printable, quoted, warn
from flower_tfl.estimation.samples.compute import BATCHED
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.protocol.codec import check_reply, check_request_id
from flower_tfl.protocol.files import (
    IN_REVIEW,
    Sealed,
    fingerprint_of,
    read_reply,
    read_request,
    sender_of,
    status_of,
    to_text,
    write_message,
)
from flower_tfl.protocol.messages import Reply, Request, Silence
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.results.analyse import analyse
from flower_tfl.results.report.advice import explain_locally
from flower_tfl.results.report.notice_texts import warnings_once
from flower_tfl.results.result import Result
from flower_tfl.storage import file_errors, write_file
from flower_tfl.study.plan import Study

# The folder in which a request and its replies are saved. No reply in it is ever destroyed.
#
# reply-SITE.json   the site's latest answer; or, if it has never answered, its latest refusal
# later-SITE.json   a refusal, or a notice of review, that came after that answer
# earlier/          whatever those two files held before


REQUEST = "request.json"


def folder_for(messages: Path, request: Request | Sealed) -> Path:
    return messages / request.request_id[:12]


def save_reply(folder: Path, reply: Reply | Sealed) -> bool:
    """Returns whether an earlier answer keeps its place, this being none."""
    main, later = _files(folder, sender_of(reply))
    outranked = _status(main) == "answered" != status_of(reply)
    text = to_text(reply).encode()
    for path in {later, later if outranked else main}:
        with file_errors(path, "read"):
            if path.exists() and (old := path.read_bytes()) != text:
                name = f"{path.stem.partition('-')[2]}-{hashlib.sha256(old).hexdigest()[:12]}.json"
                write_file(folder / "earlier" / name, old)
    write_message(later if outranked else main, reply)
    if not outranked:
        with file_errors(later, "remove"):
            later.unlink(missing_ok=True)
    return outranked


def saved_answers(folder: Path) -> dict[str, Reply | Sealed]:
    """The sound answers, by site; but for one whose site has since put a newer one to review."""
    request, found = read_request(folder / REQUEST), {}
    for path in sorted(folder.glob("reply-*.json")):
        with suppress(InputError):
            check_from_outside(reply := read_reply(path), request)
            since = _status(_files(folder, sender_of(reply))[1])
            if status_of(reply) == "answered" and since not in IN_REVIEW:
                found[sender_of(reply)] = reply
    return found


def check_from_outside(reply: Reply | Sealed, request: Request | Sealed) -> None:
    """That a reply belongs to the request, as far as can be told without a key."""
    if isinstance(reply, Reply) and isinstance(request, Request):
        check_reply(reply, request)
    elif isinstance(reply, Sealed):
        check_request_id(reply.request_id, reply.sender, request.request_id)
    elif reply.has_answer:  # a site that cannot open the request can refuse only in the clear
        raise InputError("it is not signed, and the request was.")


def latest_request(messages: Path, study: Study, target: str) -> Path:
    """The file of the request that was last sent for this study."""
    files = sorted(messages.glob(f"*/{REQUEST}"), key=lambda path: -path.stat().st_mtime_ns)
    for path in files:
        request = read_request(path)
        if (fingerprint_of(request), sender_of(request)) == (study.fingerprint, target):
            return path
    held = "requests only for another study or target" if files else "no request"
    raise InputError(
        f"there is nothing to resume: {messages} holds {held}. Give the study and the --out of "
        "the first launch, or leave out --resume to ask every site."
    )


def _files(folder: Path, site: str) -> tuple[Path, Path]:
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", site)[:40]
    name = f"{plain}-{hashlib.sha256(site.encode()).hexdigest()[:6]}.json"
    return folder / f"reply-{name}", folder / f"later-{name}"


def _status(path: Path) -> str:
    """A file that is missing or damaged counts as a failure."""
    try:
        return status_of(read_reply(path))
    except InputError:
        return "failed"


# Who should answer, who was asked, and what came back. Both strategies keep one.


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
        self.folder = None if messages is None else folder_for(messages, request)
        self.asked: Nodes = {}
        self.replies: dict[int, Reply | Sealed] = {}
        self.silences: dict[int, Silence] = {}
        self.unattributed: list[Silence] = []
        self.kept: dict[str, Reply | Sealed] = {}
        self.notes: list[str] = []
        self.awaited = list(self.names or ())
        self.watch: Callable[[RollCall], None] = lambda roll: None
        if self.folder is not None:
            write_message(self.folder / REQUEST, request)

    def keep_saved_answers(self) -> None:
        """Their sites are then not asked."""
        assert self.folder is not None and self.names is not None
        answers = saved_answers(self.folder)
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
        if self.folder is not None and save_reply(self.folder, arrived):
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


# What the two strategies share: their arguments, the roll call and the result.


class Coordinator:
    """The strategies' own docstrings describe its arguments."""

    def __init__(
        self,
        study: Study,
        target: Site | str,
        *,
        sources: Sources = None,
        connect_timeout: float = 60,
        messages: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(study, Study) or not isinstance(target, Site | str):
            raise InputError("give a tfl.Study, and the target as tfl.Site.load('site.toml').")
        if isinstance(sources, str):
            raise InputError(f"sources is {sources!r}, but should be a list of names or a number.")
        if sources is not None and not isinstance(sources, int):
            names = [target if isinstance(target, str) else target.name, *sources]
            if twice := next((name for name in names if names.count(name) > 1), None):
                raise InputError(
                    f"duplicate site name {twice!r}. Give every site a name of its own."
                )
            study.check_site_names(names)
        self._study, self._site, self._sources = study, target, sources
        self._connect_timeout = connect_timeout
        self._messages = None if messages is None else Path(messages)
        self._compute = BATCHED
        self._resumed: Path | None = None  # the file of a saved request
        self._watch: Callable[[RollCall], None] = lambda roll: None
        self._target: Target | None = None
        self._request: Request | None = None
        self._roll: RollCall | None = None
        self._result: Result | None = None

    @property
    def result(self) -> Result:
        """The analysis, once the round is over."""
        if self._result is not None:
            return self._result
        if isinstance(self._site, str):
            raise AnalysisError(f"the result stays with the target's node, {self._site!r}.")
        if self._roll is None:
            raise AnalysisError("the round has not run yet, so there is no result.")
        return self._combine()  # Flower's legacy server skips aggregation if no node connected

    def _open(self, relayed: Request | Sealed | None = None) -> RollCall:
        """`relayed` is the request of a target that is a node."""
        verified: Callable[[Reply | Sealed], Reply | Sealed]
        if relayed is None:
            if not isinstance(self._site, Site):
                raise InputError("the legacy strategy needs the target as a tfl.Site.")
            (peers := self._site._peers()).check()
            self._request = self._own_request(self._site)
            sent = peers.seal_request(self._request)
            verified = partial(peers.verified_reply, request=self._request)
        else:
            sent, verified = relayed, partial(_as_it_came, relayed)
        if self._resumed and read_request(self._resumed).request_id != sent.request_id:
            raise InputError(
                f"{self._resumed}: the target's data or its secret have changed since this request "
                "was made. Restore them, or leave out --resume to ask every site again."
            )
        self._roll = RollCall(sent, self._study, self._sources, self._messages, verified)
        self._roll.watch, self._result = self._watch, None
        if self._resumed is not None:
            self._roll.keep_saved_answers()
        return self._roll

    def _own_request(self, site: Site) -> Request:
        self._target = None
        if self._study.exchange == "private":
            return ask_privately(site, self._study)
        if self._resumed is None:
            self._target = ask(site, self._study, self._compute)
        else:
            sent = site._peers().open_request(read_request(self._resumed))
            _refuse_unless_still_allowed(site, sent, self._resumed)
            self._target = resume(site, sent, self._resumed, self._study)
            site._record_request(self._target.request, self._study, notes_of(self._target.table))
        return self._target.request

    def _combine(self) -> Result:
        assert isinstance(self._site, Site) and self._roll is not None
        if self._target is None:
            self._target = as_target(self._site, self._study, self._compute, self._request)
        opened = [one for one in self._roll.outcomes() if not isinstance(one, Sealed)]
        self._result = analyse(self._target, opened, isinstance(self._roll.request, Sealed))
        told = self._target.table.in_full(self._result.warnings, self._target.policy.min_cell)
        warn(*warnings_once(self._result._findings, told))
        return self._result

    def _primary(self) -> Floats | None:
        """β_F, for Flower's own result; nothing if the primary estimator has no answer."""
        found = self.result._findings.estimates.get(self._study.primary)
        return None if found is None else np.array(found.coefficients.values)


def _refuse_unless_still_allowed(site: Site, request: Request, file: Path) -> None:
    """A saved request is about to leave again, perhaps for sites that have not had it."""
    try:
        refuse_unless_allowed(site, request.study)
    except Refusal as refusal:
        raise InputError(
            f"{file}: the policy of {site.name!r} no longer allows this request. "
            f"{explain_locally(refusal, request.study)}"
        ) from None


def _as_it_came(request: Request | Sealed, reply: Reply | Sealed) -> Reply | Sealed:
    check_from_outside(reply, request)
    return reply
