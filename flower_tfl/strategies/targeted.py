"""`TargetedFederated`, the strategy for Flower's Message API. Public Flower API only."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import metadata

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result as FlowerResult
from flwr.serverapp.strategy import Strategy

from flower_tfl.clients.site import log
from flower_tfl.errors import AnalysisError, InputError
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.files import Sealed, fingerprint_of, sender_of, status_of
from flower_tfl.protocol.messages import Reply, Request, Silence
from flower_tfl.protocol.reasons import Reason
from flower_tfl.results.report.advice import text_of
from flower_tfl.strategies.coordinator import Coordinator, wait_for
from flower_tfl.study.plan import Study

# A Grid's nodes and messages


def nodes_of(grid: Grid) -> dict[int, str]:
    """Each connected node's registered name. An older Grid knows only ids, so names are empty."""
    if not hasattr(grid, "get_nodes"):
        return dict.fromkeys(grid.get_node_ids(), "")
    return {node.node_id: getattr(node, "name", "") for node in grid.get_nodes()}


def require_names(grid: Grid) -> None:
    """Raise InputError if the Grid names no nodes, since a neutral hub finds the target by name."""
    if not hasattr(grid, "get_nodes"):
        raise InputError(
            f"this Grid of Flower {metadata.version('flwr')} gives no names of nodes, so the "
            "target cannot be one. Run the ServerApp at the target, with the target as a tfl.Site."
        )


def exchange(grid: Grid, messages: list[Message], seconds: float) -> Iterator[Message]:
    """Send messages, and yield each reply as it comes, until the deadline.

    `Grid.send_and_receive` would hold every reply back until the last.
    """
    waiting = (
        {message_id for message_id in grid.push_messages(messages) if message_id}
        if messages
        else set()
    )
    deadline = time.monotonic() + seconds
    while waiting:
        for reply in grid.pull_messages(list(waiting)):
            waiting.discard(reply.metadata.reply_to_message_id)
            yield reply
        if not waiting or time.monotonic() >= deadline:
            return
        time.sleep(0.3)


# A neutral hub's dealings with the target, which is then a node like any other.


@dataclass(frozen=True)
class RemoteTarget:
    """A target that is reached through its node, which keeps the result."""

    grid: Grid
    name: str
    connect_timeout: float
    reply_timeout: float

    def request(self, study: Study) -> Request | Sealed:
        """Send the study to the target, and return the request that it makes."""
        require_names(self.grid)
        content = self._send(flower_records.study_to_records(study))
        request = flower_records.request_from_records(content)
        if (sender_of(request), fingerprint_of(request)) != (self.name, study.fingerprint):
            raise InputError(
                f"the node registered as {self.name!r} made a request as {sender_of(request)!r}, "
                "or for another study. Correct the name in its site file."
            )
        return request

    def combine(
        self, study: Study, request: Request | Sealed, outcomes: list[Reply | Sealed | Silence]
    ) -> None:
        """Hand the target what came back from the sources."""
        self._send(flower_records.outcomes_to_records(study, request, outcomes))

    def _send(self, content: RecordDict) -> RecordDict:
        """Send one step to the target's node, and return its answer. Raises if it has none."""
        nodes = wait_for(
            lambda: nodes_of(self.grid),
            lambda connected: self.name in connected.values(),
            self.connect_timeout,
        )
        target_nodes = [node for node, name in nodes.items() if name == self.name]
        if not target_nodes:
            raise AnalysisError(f"the target {self.name!r} did not connect before the deadline.")
        message = Message(
            content, target_nodes[0], flower_records.MESSAGE_TYPE, ttl=self.reply_timeout + 60
        )
        answer = next(exchange(self.grid, [message], self.reply_timeout), None)
        if answer is None or answer.has_error():
            what_happened = "did not reply before the deadline" if answer is None else "failed"
            raise AnalysisError(f"the target {self.name!r} {what_happened}. See its own log.")
        if flower_records.REPLY in flower_records.config_of(answer.content):
            refusal = flower_records.reply_from_records(answer.content)
            assert isinstance(refusal, Reply) and isinstance(refusal.content, Reason)
            why = refusal.content
            unfinished = why.status != "declined" or why.code == "analysis_incomplete"
            error_type = AnalysisError if unfinished else InputError
            raise error_type(f"target {self.name!r}: {text_of(why)}")
        return answer.content


class TargetedFederated(Coordinator, Strategy):
    """One round: send the study and R, receive each P_m, select sources and solve for β_F.

    Parameters
    ----------
    study : Study
    target : Site or str
        The target; or, on a neutral hub, the name of its node, where the result then stays.
    sources : list of str or int, optional
        The sources' names, or how many to wait for. By default, the study's `min_sources`.
    connect_timeout : float
        Seconds to wait for them to connect.
    messages : str or path, optional
        A folder in which to save the request, and each reply as it arrives.

    Examples
    --------
    >>> target = tfl.Site.load("home.toml")  # doctest: +SKIP
    >>> strategy = TargetedFederated(study, target, sources=["north"])  # doctest: +SKIP
    >>> strategy.start(grid)  # doctest: +SKIP
    >>> strategy.result.save("out")  # doctest: +SKIP
    """

    _reply_timeout: float = 3600
    _remote: RemoteTarget | None = None

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int = 1,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> FlowerResult:
        """Run the round. The other arguments are those of Flower's strategies, and do nothing.

        Parameters
        ----------
        grid : flwr.serverapp.Grid
        timeout : float
            Seconds that the sources have to reply.
        evaluate_fn : function, optional
            Called once, with the array `beta`.

        Returns
        -------
        flwr.serverapp.strategy.Result
            With the primary β_F as the array `beta`. `self.result` holds the rest.
        """
        if num_rounds != 1:
            raise InputError(f"num_rounds is {num_rounds}, but the method takes one. Leave it out.")
        self._reply_timeout = timeout
        messages = self.configure_train(1, ArrayRecord(), ConfigRecord(), grid)
        arrays, metrics = self.aggregate_train(1, exchange(grid, messages, timeout))
        outcome = FlowerResult(arrays=arrays, train_metrics_clientapp={1: metrics})
        if evaluate_fn and (evaluation := evaluate_fn(1, arrays)) is not None:
            outcome.evaluate_metrics_serverapp[1] = evaluation
        return outcome

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """The request, once for each source."""
        request = None
        if isinstance(self._site, str):
            self._remote = RemoteTarget(
                grid, self._site, self._connect_timeout, self._reply_timeout
            )
            request = self._remote.request(self._study)
        roll = self._open(request)
        content = flower_records.request_to_records(roll.request)
        self._sent = [
            # It expires soon after the deadline, lest a late node answer when nobody is listening.
            Message(content, node, flower_records.MESSAGE_TYPE, ttl=self._reply_timeout + 60)
            for node in roll.call(lambda: nodes_of(grid), self._connect_timeout)
        ]
        return self._sent

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord, MetricRecord]:
        """Check and save each reply, then select sources and solve."""
        roll = self._roll
        assert roll is not None
        for reply in replies:
            # When a node dies, the error comes from the SuperLink and not from the node.
            asked = {sent.metadata.message_id: sent.metadata.dst_node_id for sent in self._sent}
            node = asked.get(
                reply.metadata.reply_to_message_id or "none", reply.metadata.src_node_id
            )
            if reply.has_error():
                roll.fail(node, reply.error.code)
            else:
                roll.receive(node, partial(flower_records.reply_from_records, reply.content))
        statuses = [status_of(reply) for reply in roll.replies.values()]
        answered = len(roll.kept) + statuses.count("answered")
        metrics = MetricRecord({"asked": len(roll.asked), "answered": answered})
        if self._remote is not None:
            self._remote.combine(self._study, roll.request, roll.outcomes())
            return ArrayRecord(), metrics
        self._combine()
        beta = self._primary()
        return ArrayRecord({} if beta is None else {"beta": Array(beta)}), metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Nothing: each source is contacted once."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        return None

    def summary(self) -> None:
        study = self._study
        log.info("TargetedFederated: %s, %d replicates", study.primary, study.bootstrap.replicates)
