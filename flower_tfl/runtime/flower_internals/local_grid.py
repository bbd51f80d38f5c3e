"""A Grid whose nodes live in this process. Every message goes through Flower's wire format."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from flower_tfl.numerics.threads import parallel_map
from flower_tfl.runtime.flower_internals.processes import internal

FIRST_NODE = 100


@dataclass(frozen=True)
class Node:
    node_id: int
    name: str = ""


@dataclass(frozen=True)
class Transfer:
    """One message as it crossed the wire."""

    site: str
    is_reply: bool
    payload: bytes


class InProcessGrid(Grid):
    """`nodes` maps each site's name to its ClientApp. Use it inside `task_identity()`."""

    def __init__(
        self,
        nodes: Mapping[str, ClientApp],
        node_config: Mapping[str, dict[str, str]] | None = None,
        on_reply: Callable[[int], None] = lambda replies: None,
        threaded: bool = False,
    ) -> None:
        self._nodes = dict(enumerate(nodes.items(), FIRST_NODE))
        self._node_config = node_config or {}
        self._on_reply = on_reply
        self._threaded = threaded
        self._run = internal("Run").create_empty(run_id=1)
        self._pending: dict[str, Message] = {}
        self.transfers: list[Transfer] = []

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        return list(self._nodes)

    def get_nodes(self) -> list[Any]:
        return [Node(node, name) for node, (name, _) in self._nodes.items()]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        arrived = [self._transfer(sent, sent.metadata.dst_node_id, False) for sent in messages]
        self._pending |= {message.metadata.message_id: message for message in arrived}
        return [message.metadata.message_id for message in arrived]

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        messages = [self._pending.pop(key) for key in message_ids if key in self._pending]
        messages.sort(key=lambda message: message.metadata.dst_node_id)
        return parallel_map(self._answer, messages, self._threaded)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return self.pull_messages(self.push_messages(messages))

    def _answer(self, message: Message) -> Message:
        """Run the ClientApp that a message is for, and return its reply as it would arrive."""
        node = message.metadata.dst_node_id
        name, app = self._nodes[node]
        config = dict(self._node_config.get(name, {}))
        try:
            reply = app(message, Context(self._run.run_id, node, dict(config), RecordDict(), {}))
        except Exception as error:  # as a SuperNode does, text and all
            failure = Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, repr(error))
            reply = Message(failure, reply_to=message)
        arrived = self._transfer(reply, node, True)
        self._on_reply(sum(transfer.is_reply for transfer in self.transfers))
        return arrived

    def _transfer(self, message: Message, node: int, is_reply: bool) -> Message:
        """Serialise a message as Flower does, note its bytes, and read it back."""
        with internal("no_object_id_recompute")():
            message_id = message.object_id
            message.metadata.__dict__["_message_id"] = message_id
            objects = internal("get_all_nested_objects")(message)
            contents = {key: part.deflate() for key, part in objects.items()}
        self.transfers.append(Transfer(self._nodes[node][0], is_reply, b"".join(contents.values())))
        arrived = internal("inflate_object_from_contents")(message_id, contents)
        assert isinstance(arrived, Message)
        arrived.metadata.__dict__["_message_id"] = message_id
        return arrived
