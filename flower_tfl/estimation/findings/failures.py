"""One part of an analysis that fails must not take the others with it."""

import logging
from collections.abc import Callable
from typing import TypeVar

from flower_tfl.errors import TFLError, falling_back

Value = TypeVar("Value")


class Failures:
    """`errors` has the kind of error that stopped each part. A result warns of every one."""

    def __init__(self) -> None:
        self.errors: dict[str, str] = {}

    def attempt(self, part: str, work: Callable[[], Value]) -> Value | None:
        try:
            return work()
        except TFLError:
            raise
        except Exception as error:
            falling_back(error)
            logging.getLogger("flower_tfl").debug("Could not compute %s.", part, exc_info=True)
            self.errors[part] = type(error).__name__
            return None
