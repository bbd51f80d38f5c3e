"""A neutral hub's dealings with the target, which is then a node like any other."""

from dataclasses import dataclass

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from flower_tfl.errors import AnalysisError, InputError
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.files import Sealed, fingerprint_of, sender_of
from flower_tfl.protocol.messages import Reply, Request, Silence
from flower_tfl.protocol.reasons import Reason
from flower_tfl.results.report.reason_texts import text_of
from flower_tfl.strategies.node_names import nodes_of, require_names
from flower_tfl.strategies.roll_call import wait_for
from flower_tfl.strategies.sending import exchange
from flower_tfl.study.plan import Study


@dataclass(frozen=True)
class RemoteTarget:
    grid: Grid
    name: str
    connect_timeout: float
    reply_timeout: float

    def request(self, study: Study) -> Request | Sealed:
        require_names(self.grid)
        request = flower_records.request_from_records(
            self._send(flower_records.study_to_records(study))
        )
        if (sender_of(request), fingerprint_of(request)) != (self.name, study.fingerprint):
            raise InputError(
                f"the node registered as {self.name!r} made a request as {sender_of(request)!r}, "
                "or for another study. Correct the name in its site file."
            )
        return request

    def combine(
        self, study: Study, request: Request | Sealed, outcomes: list[Reply | Sealed | Silence]
    ) -> None:
        self._send(flower_records.outcomes_to_records(study, request, outcomes))

    def _send(self, content: RecordDict) -> RecordDict:
        nodes = wait_for(
            lambda: nodes_of(self.grid), lambda up: self.name in up.values(), self.connect_timeout
        )
        own = [node for node, name in nodes.items() if name == self.name]
        if not own:
            raise AnalysisError(f"the target {self.name!r} did not connect before the deadline.")
        message = Message(content, own[0], flower_records.MESSAGE_TYPE, ttl=self.reply_timeout + 60)
        answer = next(exchange(self.grid, [message], self.reply_timeout), None)
        if answer is None or answer.has_error():
            fate = "did not reply before the deadline" if answer is None else "failed"
            raise AnalysisError(f"the target {self.name!r} {fate}. See its own log.")
        if flower_records.REPLY in flower_records.config_of(answer.content):
            refusal = flower_records.reply_from_records(answer.content)
            assert isinstance(refusal, Reply) and isinstance(refusal.content, Reason)
            why = refusal.content
            unfinished = why.status != "declined" or why.code == "analysis_incomplete"
            raise (AnalysisError if unfinished else InputError)(
                f"target {self.name!r}: {text_of(why)}"
            )
        return answer.content
