"""Read a text file however it was saved."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from htjax.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
#: Windows' code pages with the Western one first, then those of DOS and of old Macs.
_LEGACY = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "cp437", "mac-roman"),
)


def read_bytes(path: Path, most: int) -> bytes:
    """The file's content, if it is at most this many bytes."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > most else file.read(most + 1)
            if max(len(content), path.stat().st_size) > most:
                raise InputError(f"{path} is larger than the limit of {most // 2**20} MiB.")
            return content
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def readings(path: Path, content: bytes) -> Iterator[tuple[str, str | None]]:
    """Each way to read the content, as text with plain line ends, and the code page guessed.

    There is just one, with no guess, if the content is Unicode.
    """
    for codec, guess in encodings(path, content):
        text = plain_ends(content.decode(codec, "replace"))
        yield text.lstrip("\ufeff").rstrip("\x1a\0"), guess


def encodings(path: Path, start: bytes, is_whole: bool = True) -> Iterator[tuple[str, str | None]]:
    """The codecs that fit the start of a file, and for each that is a guess, its name."""

    def decoded(codec: str, errors: str = "strict") -> str:
        return codecs.getincrementaldecoder(codec)(errors).decode(start, is_whole)

    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    # A logger that loses power leaves the rest of its last block zero.
    head = start[:2000].split(b"\0" * 8)[0]
    if encoding is None and head.count(0) > len(head) / 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding in (None, "utf-8-sig"):
        # UTF-8 with a stray byte, such as a comment pasted from an older file, is still UTF-8.
        text = decoded("utf-8-sig", "replace")
        if (stray := text.count("\ufffd")) and (
            encoding or len(re.findall(r"[^\0-\x7f]", text)) >= 2 * stray
        ):
            yield "utf-8-sig", "UTF-8 with stray bytes"
    for candidate in [encoding] if encoding else ["utf-8", *_LEGACY]:
        try:
            decoded(candidate)
        except UnicodeError:
            continue
        is_guess = candidate in _LEGACY
        yield candidate, candidate if is_guess else None
        if not is_guess:
            return
    if encoding not in (None, "utf-8-sig"):
        raise InputError(
            f"{path} begins as {encoding} but does not go on so. Save it again as UTF-8."
        )


def plain_ends(text: str) -> str:
    """With each line end as `\\n`. Python's csv module writes two returns on Windows."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
