"""The text of a file, however it was saved."""

import codecs
import gzip
import zlib
from pathlib import Path

from spherefilt.runtime.errors import InputError

MAX_BYTES = 2**31

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Text that is mostly ASCII shows a wide encoding by which of each four bytes are mostly zero.
_BY_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def read_text(path: Path, *, limit: int = MAX_BYTES) -> str:
    """The text of a plain or gzipped file, with "\\n" for every line end."""
    return decode(read_bytes(path, limit=limit), str(path))


def read_bytes(path: Path, *, limit: int = MAX_BYTES) -> bytes:
    """The content of a plain or gzipped file, refused as soon as it passes `limit` bytes."""
    chunks, size = [], 0
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            while size <= limit and (chunk := stream.read(2**20)):
                chunks.append(chunk)
                size += len(chunk)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}); fetch it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if size > limit:
        raise InputError(
            f"{path} is larger than {limit / 2**20:g} MiB, the limit for a file of this kind; "
            "check that it is the right one."
        )
    return b"".join(chunks)


def decode(content: bytes, source: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(
                f"{source} is not text, or is {encoding.upper()} that was cut short; "
                "save it again as UTF-8."
            ) from None
        # Byte by byte, so that one stray character does not spoil a file that is otherwise UTF-8.
        text = content.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
    if "\0" in text:
        raise InputError(f"{source} holds binary data where text is expected; save it as text.")
    return _plain_lines(text)


def decode_start(content: bytes) -> str:
    """The text in the first bytes of a file, cut anywhere. Empty if they are binary."""
    text = content.decode(_encoding(content), errors="replace")
    return "" if "\0" in text[:1024] else _plain_lines(text)


def line_end(content: bytes) -> str:
    """The line end to write a file back with: that of Windows if it had it."""
    return "\r\n" if b"\r\n" in content[: 2**16].replace(b"\0", b"") else "\n"


def _plain_lines(text: str) -> str:
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    zeros = "".join("0" if 8 * head[i::4].count(0) > len(head) else "x" for i in range(4))
    return _BY_ZEROS.get(zeros, "utf-8")
