"""What the two strategies share: their arguments, the roll call and the result."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from flower_tfl.clients.holding import ask, ask_privately
from flower_tfl.clients.site import (
    Site,
    as_target,
    log_request,
    notes_of,
    peers_of,
    refuse_unless_allowed,
    resume,
)
from flower_tfl.errors import AnalysisError, InputError, warn
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.compute import BATCHED
from flower_tfl.numerics.arrays import Floats
from flower_tfl.protocol.files import Sealed, read_request
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.results.analyse import analyse
from flower_tfl.results.report.advice import explain_locally
from flower_tfl.results.report.warning_order import like_once
from flower_tfl.results.result import Result
from flower_tfl.strategies.roll_call import RollCall, Sources
from flower_tfl.strategies.saved import check_from_outside
from flower_tfl.study.plan import Study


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
            (peers := peers_of(self._site)).check()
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
            sent = peers_of(site).open_request(read_request(self._resumed))
            _refuse_unless_still_allowed(site, sent, self._resumed)
            self._target = resume(site, sent, self._resumed, self._study)
            log_request(site, self._target.request, self._study, notes_of(self._target.table))
        return self._target.request

    def _combine(self) -> Result:
        assert isinstance(self._site, Site) and self._roll is not None
        if self._target is None:
            self._target = as_target(self._site, self._study, self._compute, self._request)
        opened = [one for one in self._roll.outcomes() if not isinstance(one, Sealed)]
        self._result = analyse(self._target, opened, isinstance(self._roll.request, Sealed))
        told = self._target.table.in_full(self._result.warnings, self._target.policy.min_cell)
        warn(*like_once(told))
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
