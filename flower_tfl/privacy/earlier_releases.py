"""Messages logged before version 0.3 have no sketch, so only their numbers are compared."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flower_tfl import limits
from flower_tfl.errors import InputError
from flower_tfl.privacy.audit import AuditLog
from flower_tfl.protocol.files import from_text
from flower_tfl.protocol.messages import Answer, Reply, Request
from flower_tfl.protocol.values import Matrix
from flower_tfl.storage import read_text

SLIGHT = 0.05
"""A request states no count of rows, so means this near may be a few patients apart."""


def is_nearly_the_same(
    log: AuditLog, entry: Mapping[str, Any], message: Request | Reply, asked: Request, min_cell: int
) -> bool:
    """Whether the same question now gives other numbers, from nearly the same count of rows."""
    if entry.get("study_fingerprint") != asked.study.fingerprint:
        return False
    try:
        earlier = from_text(read_text(log.file_sent(entry), limits.MESSAGE_BYTES))
    except InputError:
        return True
    if isinstance(earlier, Request) and isinstance(message, Request):
        then, now = earlier.means, message.means
        return _differ(then, now, 1e-9) and not _differ(then, now, SLIGHT)
    if isinstance(earlier, Request) or isinstance(message, Request):
        return False
    old, new = earlier.content, message.content
    if not (isinstance(old, Answer) and isinstance(new, Answer)):
        return False
    if abs(old.rows - new.rows) >= min_cell:
        return False
    pairs = [(old.naive_augmentation, new.naive_augmentation)]
    if earlier.request_id == message.request_id:  # other means change the tilted numbers anyway
        pairs += [(old.augmentation, new.augmentation)]
        pairs += [(old.outcome_coefficients, new.outcome_coefficients)]
    return old.rows != new.rows or any(_differ(*pair, 1e-6) for pair in pairs)


def _differ(then: Matrix | None, now: Matrix | None, share: float) -> bool:
    """In the full data, by more than a share of the largest number."""
    if then is None or now is None or then.columns != now.columns:
        return False
    size = np.abs(then.values[0]).max()
    return bool(np.abs(then.values[0] - now.values[0]).max() > share * size + 1e-12)
