"""Sending on a Grid, with replies handed over as they come."""

import time
from collections.abc import Iterator

from flwr.app import Message
from flwr.serverapp import Grid


def exchange(grid: Grid, messages: list[Message], seconds: float) -> Iterator[Message]:
    """Like `Grid.send_and_receive`, which would hold every reply back until the last."""
    waiting = {one for one in grid.push_messages(messages) if one} if messages else set()
    deadline = time.monotonic() + seconds
    while waiting:
        for reply in grid.pull_messages(list(waiting)):
            waiting.discard(reply.metadata.reply_to_message_id)
            yield reply
        if not waiting or time.monotonic() >= deadline:
            return
        time.sleep(0.3)
