"""Open a file within limits, and unpack it if it is compressed."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from htjax.errors import InputError

MOST_BYTES, MOST_UNPACKED = 2048 * 2**20, 512 * 2**20
PIECE = 2**20
ZIP = b"PK\x03\x04"
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
#: Zip files raise `RuntimeError` for a password, and for a method that Python lacks.
_DAMAGE = EOFError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The plain content, in a file that can be read more than once."""
    try:
        with contextlib.ExitStack() as stack:

            def spooled(stream: IO[bytes], *, is_unpacked: bool) -> IO[bytes]:
                copy = stack.enter_context(tempfile.TemporaryFile())
                while piece := stream.read(PIECE):
                    copy.write(piece)
                    check_size(path, copy.tell(), is_unpacked=is_unpacked)
                return copy

            file: IO[bytes] = stack.enter_context(path.open("rb"))
            check_size(path, path.stat().st_size, is_unpacked=False)
            file = file if file.seekable() else spooled(file, is_unpacked=False)
            if packed := _packed(path, file):
                file = spooled(stack.enter_context(packed), is_unpacked=True)
            yield file
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, cut short or locked: {error}.") from None


def start_of(file: IO[bytes], size: int) -> bytes:
    """Its first bytes. It is left at its start."""
    file.seek(0)
    found = file.read(size)
    file.seek(0)
    return found


def check_size(path: Path, size: int, *, is_unpacked: bool = True) -> None:
    """Refuse a file that is too large."""
    most, verb = (MOST_UNPACKED, "unpacks to") if is_unpacked else (MOST_BYTES, "has")
    if size > most:
        raise InputError(
            f"{path} {verb} more than the limit of {most // 2**20} MiB. Save a part of it."
        )


def members(path: Path, file: IO[bytes]) -> list[str]:
    """Those of a zip file, if it is one. Python unpacks no more than a member declares."""
    if start_of(file, len(ZIP)) != ZIP or not zipfile.is_zipfile(file):
        return []
    found = zipfile.ZipFile(file).infolist()
    check_size(path, sum(x.file_size for x in found if x.compress_type != zipfile.ZIP_STORED))
    return [x.filename for x in found if not x.is_dir() and "__MACOSX" not in x.filename]


def is_of_arrays(names: Iterable[str]) -> bool:
    """Whether a zip file with these members is NumPy's."""
    return {Path(x).suffix for x in names} == {".npy"}


def _packed(path: Path, file: IO[bytes]) -> IO[bytes] | None:
    start = start_of(file, 8)
    for magic, module in _PACKED.items():
        if re.match(magic, start):
            return module.open(file)
    names = members(path, file)
    is_workbook = {"[Content_Types].xml", "mimetype"} & set(names)
    if not names or is_workbook or is_of_arrays(names):
        return None
    if len(names) > 1:
        raise InputError(f"{path} holds {len(names):,} files. Unpack the one to read.")
    return zipfile.ZipFile(file).open(names[0])
