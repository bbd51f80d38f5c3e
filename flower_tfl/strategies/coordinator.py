"""What the two strategies share: the saved messages, the roll call of sources, and their base."""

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
from flower_tfl.clients.site import Site, as_target, log, notes_of, refuse_unless_allowed, resume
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
    """The folder of one round's messages."""
    return messages / request.request_id[:12]


def save_reply(folder: Path, reply: Reply | Sealed) -> bool:
    """Save a reply. Returns whether it is no answer, and an earlier answer keeps its place."""
    reply_file, later_file = _files(folder, sender_of(reply))
    keeps_answer = _status(reply_file) == "answered" and status_of(reply) != "answered"
    destination = later_file if keeps_answer else reply_file
    content = to_text(reply).encode()
    for path in {later_file, destination}:
        _archive_unless_same(path, content)
    write_message(destination, reply)
    if not keeps_answer:
        with file_errors(later_file, "remove"):
            later_file.unlink(missing_ok=True)
    return keeps_answer


def _archive_unless_same(path: Path, content: bytes) -> None:
    """Copy a file that is about to go into earlier/, unless its successor says the same."""
    with file_errors(path, "read"):
        if not path.exists():
            return
        earlier = path.read_bytes()
        if earlier != content:
            site = path.stem.partition("-")[2]
            digest = hashlib.sha256(earlier).hexdigest()[:12]
            write_file(path.parent / "earlier" / f"{site}-{digest}.json", earlier)


def saved_answers(folder: Path) -> dict[str, Reply | Sealed]:
    """The sound answers, by site, less those whose site has since put a newer one to review."""
    request = read_request(folder / REQUEST)
    answers = {}
    for path in sorted(folder.glob("reply-*.json")):
        with suppress(InputError):
            reply = read_reply(path)
            check_from_outside(reply, request)
            _, later_file = _files(folder, sender_of(reply))
            if status_of(reply) == "answered" and _status(later_file) not in IN_REVIEW:
                answers[sender_of(reply)] = reply
    return answers


def check_from_outside(reply: Reply | Sealed, request: Request | Sealed) -> None:
    """Raise InputError unless a reply belongs to the request, as far as shows without a key."""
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
    """The paths of a site's reply-SITE.json and later-SITE.json."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", site)[:40]
    name = f"{plain}-{hashlib.sha256(site.encode()).hexdigest()[:6]}.json"
    return folder / f"reply-{name}", folder / f"later-{name}"


def _status(path: Path) -> str:
    """The status of a saved reply. A file that is missing or damaged counts as a failure."""
    try:
        return status_of(read_reply(path))
    except InputError:
        return "failed"


# The roll call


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
_LATE = Silence("", "timed_out", "It did not reply before the deadline.")
_ABSENT = Silence("", "timed_out", "It did not connect before the deadline.")


def wait_for(look: Callable[[], Nodes], enough: Callable[[Nodes], bool], seconds: float) -> Nodes:
    """Look at the connected nodes until they are enough or time is up. Returns the last seen."""
    deadline = time.monotonic() + seconds
    nodes = look()
    while not enough(nodes) and time.monotonic() < deadline:
        time.sleep(0.2)
        nodes = look()
    return nodes


class RollCall:
    """Who should answer in a round, who was asked, and what came back.

    `sources` are the expected sites' names, or their number, or None for whoever is there.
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
        self.request = request
        self.study = study
        self.verified = verified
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
        """Take up the answers that an earlier launch saved, whose sites are then not asked."""
        assert self.folder is not None and self.names is not None
        answers = saved_answers(self.folder)
        for name in self.names:
            if name in answers:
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
        """Wait for the sites with no saved answer. False if the nodes have no names to go by."""
        rest = set(self.awaited)

        def has_the_rest(nodes: Nodes) -> bool:
            return rest <= set(nodes.values())

        def has_unnamed(nodes: Nodes) -> bool:
            return "" in nodes.values()

        nodes = wait_for(candidates, lambda up: has_the_rest(up) or has_unnamed(up), seconds)
        if has_unnamed(nodes) and not has_the_rest(nodes):
            self.notes.append("Flower gives no names for these nodes, so all are asked again.")
            self.kept = {}
            self.awaited = list(self.names or ())
            return False
        self.asked = {node: name for node, name in nodes.items() if name in rest}
        return True

    def _call_all(self, candidates: Callable[[], Nodes], seconds: float) -> None:
        """Wait for as many sources as are expected, or else as the study needs."""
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
            arrived = decode()
            reply = self.verified(arrived)
            site = sender_of(reply)
            registered = self.asked.get(node)
            if registered and site != registered:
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
        """The status of each site that has been heard from."""
        replies = (*self.kept.values(), *self.replies.values())
        silent = {self.asked[node]: silence.status for node, silence in self.silences.items()}
        return silent | {sender_of(reply): status_of(reply) for reply in replies}

    def _heard(self, site: str) -> None:
        self.awaited = [name for name in self.awaited if name != site]
        self.watch(self)

    def fail(self, node: int | None, code: int) -> None:
        """Note that a node failed, by Flower's error code.

        The error's text is not kept, since it may hold anything of the site's.
        """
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
        """A reply, or why there is none, for each site that was asked or expected."""
        outcomes: list[Reply | Sealed | Silence] = [*self.kept.values(), *self.replies.values()]
        unnamed = 0
        for node, name in self.asked.items():
            if node in self.replies:
                continue
            if name:
                outcomes.append(_named(self.silences.get(node, _LATE), name))
            else:
                unnamed += 1
        outcomes += self._by_elimination(outcomes, unnamed)
        for outcome in outcomes:
            if isinstance(outcome, Silence):
                log.warning(
                    "Source %r %s: %s", outcome.site, outcome.status, printable(outcome.reason)
                )
        return outcomes

    def _by_elimination(self, known: list[Reply | Sealed | Silence], unnamed: int) -> list[Silence]:
        """The silences of sites that never connected, and of `unnamed` nodes that sent no reply.

        A cause is put down to a site only if all the silent ones share it.
        """
        silences = self.unattributed + [_LATE] * (unnamed - len(self.unattributed))
        silences += [_ABSENT] * (self.count - len(known) - len(silences))
        missing = sorted(set(self.names or ()) - set(map(sender_of, known)))
        if not missing:
            return [
                _named(silence, f"unnamed node {number}")
                for number, silence in enumerate(silences, 1)
            ]
        if len(set(silences)) == 1 and len(missing) == len(silences):
            return [_named(silences[0], name) for name in missing]
        causes = " ".join(dict.fromkeys(silence.reason for silence in silences))
        any_failed = any(silence.status == "failed" for silence in silences)
        why = f"No reply, and Flower does not say which node was whose. One of these: {causes}"
        return [Silence(name, "failed" if any_failed else "timed_out", why) for name in missing]


def _named(silence: Silence, name: str) -> Silence:
    return Silence(name, silence.status, silence.reason)


# The strategies' common base


class Coordinator:
    """What a strategy does under either of Flower's APIs. The strategies document its arguments."""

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
        self._study = study
        self._site = target
        self._sources = sources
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
        """Make the request and start a roll call. `relayed` is that of a target that is a node."""
        verified: Callable[[Reply | Sealed], Reply | Sealed]
        if relayed is None:
            if not isinstance(self._site, Site):
                raise InputError("the legacy strategy needs the target as a tfl.Site.")
            peers = self._site._peers()
            peers.check()
            self._request = self._own_request(self._site)
            sent = peers.seal_request(self._request)
            verified = partial(peers.verified_reply, request=self._request)
        else:
            sent = relayed
            verified = partial(_as_it_came, relayed)
        if self._resumed and read_request(self._resumed).request_id != sent.request_id:
            raise InputError(
                f"{self._resumed}: the target's data or its secret have changed since this request "
                "was made. Restore them, or leave out --resume to ask every site again."
            )
        self._roll = RollCall(sent, self._study, self._sources, self._messages, verified)
        self._roll.watch = self._watch
        self._result = None
        if self._resumed is not None:
            self._roll.keep_saved_answers()
        return self._roll

    def _own_request(self, site: Site) -> Request:
        """The request of a target on this machine: a new one, or the one that is resumed."""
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
        """Analyse what has come back, and warn of what the result warns of."""
        assert isinstance(self._site, Site) and self._roll is not None
        if self._target is None:
            self._target = as_target(self._site, self._study, self._compute, self._request)
        opened = [outcome for outcome in self._roll.outcomes() if not isinstance(outcome, Sealed)]
        self._result = analyse(self._target, opened, isinstance(self._roll.request, Sealed))
        warnings = self._target.table.in_full(self._result.warnings, self._target.policy.min_cell)
        warn(*warnings_once(self._result._findings, warnings))
        return self._result

    def _primary(self) -> Floats | None:
        """β_F, for Flower's own result; nothing if the primary estimator has no answer."""
        estimate = self.result._findings.estimates.get(self._study.primary)
        return None if estimate is None else np.array(estimate.coefficients.values)


def _refuse_unless_still_allowed(site: Site, request: Request, file: Path) -> None:
    """Raise InputError if today's policy bars a saved request.

    It is about to leave again, perhaps for sites that have not had it.
    """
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
