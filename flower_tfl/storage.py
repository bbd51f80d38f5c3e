"""Reading small files with clear errors, and writing files whole or not at all."""

import codecs
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flower_tfl.errors import InputError, warn

UTF8_OR_WINDOWS = "flower_tfl.windows-1252"
_WAYS_OUT: dict[int | None, str] = {
    errno.ENOSPC: "Free some space on that disk.",
    errno.EDQUOT: "Free some space, or ask for a larger quota.",
    errno.EROFS: "Make that disk writable, or use another.",
    errno.EIO: "Check the disk, or the connection to it.",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error(UTF8_OR_WINDOWS, _as_windows_1252)


def marked_encoding(start: bytes) -> str:
    """The encoding that a file's first bytes show; UTF-8 if they show none."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even = start[0:400:2]
    odd = start[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8-sig"


@contextmanager
def file_errors(path: Path, verb: str) -> Iterator[None]:
    """Turn the operating system's complaints about `path` into an InputError."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        advice = _WAYS_OUT.get(error.errno, "Check the path and its permissions.")
        raise InputError(f"{path}: cannot {verb} it ({cause}). {advice}") from error


def read_text(path: Path, most_bytes: int) -> str:
    """A text file as any common editor saves it."""
    with file_errors(path, "read"), path.open("rb") as file:
        content = file.read(most_bytes + 1)
    if len(content) > most_bytes:
        raise InputError(
            f"{path}: larger than the limit of {most_bytes // 2**20} MiB. Is it the right file?"
        )
    try:
        text = content.decode(marked_encoding(content))
    except UnicodeDecodeError:
        text = content.decode(marked_encoding(content), UTF8_OR_WINDOWS)
        advice = "was read as Windows-1252. If letters come out wrong, save it as UTF-8."
        warn(f"{path} is not Unicode, and {advice}")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _scratch_name() -> str:
    return f".partial-{secrets.token_hex(6)}"


def write_file(path: Path, content: str | bytes, *, private: bool = False) -> None:
    """Replace `path` in one step. Except on Windows, only its owner can read a private file."""
    with staged_file(path, content, private=private):
        pass


@contextmanager
def staged_file(path: Path, content: str | bytes, *, private: bool = False) -> Iterator[None]:
    """The content is on the disk before the block, and becomes `path` only if that ends well."""
    scratch = path.parent / _scratch_name()
    mode = 0o600 if private else 0o666
    with file_errors(path, "write"):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            yield
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, busy: str, seconds: float = 0) -> Iterator[None]:
    """One process at a time; another gets the error `busy`. The lock ends with its process."""
    import filelock

    lock = filelock.FileLock(path, timeout=seconds)
    with file_errors(path, "write"):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(busy) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def staged_folder(folder: Path, stale: tuple[str, ...] = ()) -> Iterator[Path]:
    """A scratch folder whose files reach `folder` only if the block ends well.

    Files that match the `stale` patterns belong to an earlier output and are removed then.
    Any other file in `folder` is left alone.
    """
    with file_errors(folder, "write"):
        existed = folder.exists()
        scratch = (folder if existed else folder.parent) / _scratch_name()
        scratch.mkdir(parents=True)
        try:
            yield scratch
            if not existed:
                scratch.rename(folder)
                return
            moves = {
                file: folder / file.relative_to(scratch)
                for file in sorted(scratch.rglob("*"))
                if file.is_file()
            }
            for destination in moves.values():
                destination.parent.mkdir(parents=True, exist_ok=True)
                if destination.is_dir():
                    raise InputError(f"{destination}: a folder is in the way. Move it.")
            gone = {file for pattern in stale for file in folder.glob(pattern)}
            for old in gone:
                old.unlink()
            for file, destination in moves.items():
                file.replace(destination)
            parents = {up for file in gone for up in file.parents if folder in up.parents}
            for emptied in sorted(parents, reverse=True):
                with suppress(OSError):
                    emptied.rmdir()
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
