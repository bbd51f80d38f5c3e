"""Files that hold other files: zip archives, and SAS transport libraries."""

import bz2
import gzip
import lzma
import mmap
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from flower_tfl.data.readers.raw import RawTable, Wanted
from flower_tfl.data.readers.size import check_size
from flower_tfl.data.readers.text_files import read_delimited
from flower_tfl.errors import InputError, quoted
from flower_tfl.study.site_file import Reading

PACKINGS = ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma))
TEXT = ("", ".csv", ".tsv", ".tab", ".txt", ".dat", ".psv")
_PAPERS = re.compile(
    r"(?i)readme.*|licen[cs]e.*|thumbs\.db|desktop\.ini|.*\.(?:md|pdf|docx?|html?)"
)


def is_plain_zip(path: Path) -> bool:
    """A workbook is a zip archive too."""
    if not zipfile.is_zipfile(path):
        return path.suffix.lower() == ".zip"
    with zipfile.ZipFile(path) as archive:
        return not {"[Content_Types].xml", "mimetype", "content.xml"} & set(archive.namelist())


def read_zip(path: Path, wanted: Wanted, reading: Reading) -> RawTable:
    """The one text table in an archive. Nothing is unpacked to disk."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            member = _only_table(archive)
            check_size(unpacked=member.file_size)
            if member.flag_bits & 1:
                raise InputError("it is locked by a password. Unzip it, and give the data file.")
            with archive.open(member) as stream:
                return read_delimited(stream, file, f"{path}, {member.filename!r}", wanted, reading)
    except (zipfile.BadZipFile, EOFError, zlib.error):
        raise InputError("the zip archive is damaged or cut off. Copy it again.") from None
    except NotImplementedError:
        raise InputError("its compression is not known here. Unzip it first.") from None


def _only_table(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    def could_be_data(member: zipfile.ZipInfo) -> bool:
        path = PurePosixPath(member.filename.replace("\\", "/"))
        litter = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
        return not (member.is_dir() or litter or _PAPERS.fullmatch(path.name))

    members = list(filter(could_be_data, archive.infolist()))
    if len(members) == 1 and PurePosixPath(members[0].filename).suffix.lower() in TEXT:
        return members[0]
    held = quoted([member.filename for member in members] or archive.namelist()) or "nothing"
    raise InputError(
        f"it is a zip archive of {held}, and only one with a single CSV or TSV file is read. "
        "Unzip it, and give the data file."
    )


_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD.{39}HEADER RECORD\*{7}DSC")
"""The two records of 80 bytes that start a data set. A patient's cell could hold a part of them."""


def check_one_member(path: Path) -> None:
    """The library would read a second data set's header as rows of the first."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [
            (found.start(), 8 if found[1] == b"ER" else 32)
            for found in _MEMBER.finditer(data)
            if found.start() % 80 == 0
        ]
        names = [data[at + 168 : at + 168 + size].decode("latin-1").strip() for at, size in starts]
    if len(names) > 1:
        raise InputError(
            f"it is a SAS transport file of {len(names)} data sets, {quoted(names)}. Export the "
            "one with the patients to a file of its own."
        )
