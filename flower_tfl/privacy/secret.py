"""A site's secret, and the seeds that come from it.

Whoever knows a site's bootstrap weights can solve its replicates for each patient's values. So
no seed is in the study or in any message, and none can be worked out from them.
"""

import hashlib
import hmac
import os
import secrets
from contextlib import suppress
from pathlib import Path

from flower_tfl.errors import InputError, warn
from flower_tfl.storage import file_errors, write_file

SECRET_BYTES = 32
HAS_PERMISSIONS = os.name == "posix"


def load_secret(path: Path) -> bytes:
    """Read the secret, making it on first use."""
    with file_errors(path, "use"):
        if not path.exists():
            scratch = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
            write_file(scratch, secrets.token_hex(SECRET_BYTES) + "\n", private=True)
            try:
                with suppress(FileExistsError):  # of two first uses at once, one secret wins
                    os.link(scratch, path)
            except OSError:  # a file system without links
                scratch.replace(path)
            finally:
                scratch.unlink(missing_ok=True)
            warn_if_unguarded(path)
        check_private(path)
        with suppress(ValueError):
            if len(secret := bytes.fromhex(path.read_text())) >= SECRET_BYTES:
                return secret
    raise InputError(f"{path}: the secret is damaged. Restore it, or delete it to get a new one.")


def warn_if_unguarded(path: Path) -> None:
    """For a secret that has just been made."""
    if not HAS_PERMISSIONS:
        warn(
            f"On Windows flower-tfl sets no file permissions, so whoever can read the folder "
            f"{path.parent} can read the secret {path.name}. Restrict that folder to this account, "
            "under Properties, Security."
        )


def check_private(path: Path) -> None:
    if HAS_PERMISSIONS and path.stat().st_mode & 0o077:
        raise InputError(f"{path}: other users can read this secret. Run: chmod 600 {path}")


def derive_seed(secret: bytes, role: str, data: bytes, question: str) -> int:
    """The same question of the same data gets the same draws, so asking again reveals nothing."""
    message = b"\0".join([role.encode(), data, question.encode()])
    return int.from_bytes(hmac.digest(secret, message, "sha256"))


def rehearsal_seed(seed: int, site: str) -> int:
    """From the site's name alone, so that changing a formula does not change the draws."""
    return int.from_bytes(hashlib.sha256(f"{seed}\0{site}".encode()).digest())
