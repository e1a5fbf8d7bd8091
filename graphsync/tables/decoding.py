"""Loading a file, or standard input: unpacking it, and turning any text into plain UTF-8.

Every reader starts here, so all of them accept the same compression, encodings and line ends, and
are subject to the same limits on size.
"""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import unicodedata
import zipfile
import zlib
from typing import IO, Any

from graphsync.errors import InputError, notice
from graphsync.tables.limits import check_limit, limit

PathLike = str | os.PathLike[str]

# A stream is read this many bytes at a time, so that the limits apply before it is all in memory.
CHUNK = 1 << 22
# A chunk counts as blank if, among every `SAMPLE_STEP`th byte, less than the fraction
# `LEAST_CONTENT` is anything but `BLANKS`. The step is prime, so that it follows no line length.
BLANKS = b" \t\r\n\f\v\0,;|#%"
LEAST_CONTENT = 0.02
SAMPLE_STEP = 101
# The magic numbers of gzip, bzip2, xz and zip.
PACKED = re.compile(rb"\x1f\x8b|BZh[1-9](1AY&SY|\x17rE8P)|\xfd7zXZ\x00|PK\x03\x04")
DAMAGED_ARCHIVE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
# Binary formats that users bring and that have no reader, by their magic numbers.
UNREAD_BINARIES = {
    rb"\x93NUMPY": "a NumPy array (.npy). Load it with numpy.load, and pass the array",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file. Save it as Parquet or CSV",
    rb"\x89HDF\r\n": "an HDF5 file. Export the data as text",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file. Load it with scipy.io.loadmat, and pass the matrix",
    rb"SQLite format 3\0": "an SQLite database. Export the table as CSV",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet or a document. Save it as CSV",
    rb"RD[AX][23]\n|X\n\0\0\0": "an R data file. Export the table with write.csv",
    rb"\x80[\x02-\x05][\x95c}\](]": "a Python pickle, which is never loaded. Export it as text",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
}
# Byte-order marks. The 32-bit ones come first, because one of them starts with a 16-bit one.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Maps the bytes that UTF-8 could not decode, as "surrogateescape" leaves them, to Windows-1252.
LATIN = {0xDC00 + k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(128, 256)}
XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,200}encoding=["']([\w.-]+)["']""")


def display_name(path: PathLike) -> str:
    """What messages call this input."""
    return "standard input" if str(path) == "-" else os.fsdecode(path)


def read_bytes(path: PathLike) -> bytes:
    """A text file as UTF-8, unpacked, with every line ended by one "\\n" and none added or lost."""
    return require_text(read_content(path), display_name(path))


def read_content(path: PathLike) -> bytes:
    """Like `read_bytes`, but a file in a `binary_format` is returned as it is."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f'a {type(path).__name__} is not a path. Pass a file name, or "-".')
    name = display_name(path)
    try:
        content = _unpacked(_raw(path, name), name)
        if binary_format(content):
            return content
        text = _as_utf8(content, name)
        del content
        if b"\r" in text:
            text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if text[-8:].rstrip().endswith(b"\x1a"):  # the end-of-file mark of DOS
            text = text.rstrip().rstrip(b"\x1a")
        if not text or text.isspace():
            raise InputError(f"{name} is empty. Check that it was written or downloaded whole.")
        _check_lines(text, name)
        return text if text.endswith(b"\n") else text + b"\n"
    except MemoryError:
        raise InputError(f"{name} does not fit in memory. Use a machine with more.") from None


def binary_format(content: bytes) -> str | None:
    """The binary format that has a reader, "parquet" or "npz", or None for anything else."""
    # A text may start with "PAR1" too, as the name of a protein, but it holds no zero byte.
    if content.startswith(b"PAR1") and b"\0" in content:
        return "parquet"
    if content.startswith(b"PK\x03\x04"):
        # The first member's name follows a header of 30 bytes, which gives its length.
        length = int.from_bytes(content[26:28], "little")
        if content[30 : 30 + length].endswith(b".npy"):
            return "npz"
    return None


def require_text(content: bytes, name: str) -> bytes:
    """The result of `read_content`, unless it is in a binary format."""
    if format := binary_format(content):
        raise InputError(f"{name} is a binary file ({format}), and text is needed here.")
    return content


def place_at(name: str, text: bytes, offset: int) -> str:
    """The file and line of the byte at `offset`, for a message."""
    return f"{name}, line {line_number(text, offset)}"


def line_number(text: bytes, offset: int) -> int:
    """The line, from 1, on which the byte at `offset` stands."""
    return text.count(b"\n", 0, offset) + 1


def unreadable(name: str, error: OSError | ValueError) -> InputError:
    """The message for a file that cannot be opened."""
    if isinstance(error, FileNotFoundError):
        return InputError(f"{name}: no such file. Check the path.")
    if isinstance(error, IsADirectoryError):
        return InputError(f"{name} is a folder. Name a file inside it.")
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{name} cannot be read ({cause}). Check the path and its permissions.")


def _raw(path: PathLike, name: str) -> bytes:
    try:
        if str(path) == "-":
            return _drained(sys.stdin.buffer, name)
        with open(path, "rb") as file:
            return file.read() if os.path.isfile(path) else _drained(file, name)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise unreadable(name, error) from None


def _drained(stream: IO[bytes], name: str) -> bytes:
    """All bytes of a stream of unknown length, within the limits on unpacked and blank bytes."""
    whole = io.BytesIO()
    blank = 0
    while chunk := stream.read(CHUNK):
        check_limit("UNPACKED_BYTES", whole.tell() + len(chunk), name)
        sample = chunk[::SAMPLE_STEP]
        if len(sample.translate(None, BLANKS)) < LEAST_CONTENT * len(sample):
            blank += len(chunk)
            check_limit("BLANK_BYTES", blank, name)
        whole.write(chunk)
    return whole.getvalue()


def _unpacked(raw: bytes, name: str) -> bytes:
    for _ in range(2):  # browsers and servers sometimes pack a packed file again
        if not PACKED.match(raw) or binary_format(raw):
            break
        try:
            with _opened(raw, name) as stream:
                raw = _drained(stream, name)
        except InputError:
            raise
        except DAMAGED_ARCHIVE as error:
            raise InputError(
                f"{name} is compressed, and damaged or cut off ({error}). Copy it again."
            ) from None
    if raw[257:262] == b"ustar" and b"\0" in raw[:257]:
        raise InputError(f"{name} is a tar archive. Unpack it, and name the file inside.")
    for magic, kind in UNREAD_BINARIES.items():
        if re.match(magic, raw):
            raise InputError(f"{name} is {kind}.")
    return raw


def _opened(raw: bytes, name: str) -> IO[bytes]:
    """The stream of unpacked bytes, for content that matches `PACKED`."""
    if raw.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        members = [m for m in archive.namelist() if not re.search(r"/$|^__MACOSX/", m)]
        if "[Content_Types].xml" in members or "mimetype" in members:
            raise InputError(f"{name} is a spreadsheet or a document. Save it as CSV.")
        if len(members) != 1:
            raise InputError(
                f"{name} is a zip archive of {len(members)} files. Unpack it, and name one."
            )
        return archive.open(members[0])
    module: Any = {b"\x1f": gzip, b"B": bz2, b"\xfd": lzma}[raw[:1]]
    return module.open(io.BytesIO(raw))


def _as_utf8(raw: bytes, name: str) -> bytes:
    encoding = next((MARKS[mark] for mark in MARKS if raw.startswith(mark)), None)
    # UTF-16 without a byte-order mark has a zero in every second byte of ASCII text.
    even = raw[0:200:2]
    odd = raw[1:200:2]
    if encoding is None and odd.count(0) > len(odd) / 2 and not even.count(0):
        encoding = "utf-16-le"
    if encoding is None and even.count(0) > len(even) / 2 and not odd.count(0):
        encoding = "utf-16-be"
    if encoding is not None:
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeError:
            raise InputError(
                f"{name} starts as {encoding.upper()} but is damaged or cut off. Save it as UTF-8."
            ) from None
    if (offset := raw.find(b"\0")) >= 0:
        raise InputError(
            f"{name}, line {line_number(raw, offset)}: a zero byte, so this is not a text file, "
            "or a damaged one. Export the data as text."
        )
    if raw.isascii():
        return raw
    raw = raw.replace(codecs.BOM_UTF8, b"")  # files joined by `cat` have marks inside too
    try:
        text = raw.decode()
    except UnicodeDecodeError as error:
        text = _from_code_page(raw, name, error.start)
    # macOS spells an accented letter with two characters, and other systems with one.
    return unicodedata.normalize("NFC", text).encode()


def _from_code_page(raw: bytes, name: str, offset: int) -> str:
    """Decode text that stops being UTF-8 at `offset`: as XML declares, or as Windows-1252."""
    if declared := XML_ENCODING.match(raw):
        try:
            return raw.decode(declared[1].decode()).encode().decode()
        except (LookupError, ValueError):
            pass
    notice(
        f"{name}, line {line_number(raw, offset)}: bytes that are not UTF-8 were read as Latin-1 "
        "(Windows-1252). If labels look wrong, save the file as UTF-8."
    )
    return raw.decode(errors="surrogateescape").translate(LATIN)


def _check_lines(text: bytes, name: str) -> None:
    """Refuse a line past the limit, in steps of that limit and not line by line."""
    longest = limit("LINE_BYTES")
    start = 0
    while len(text) - start > longest:
        end = text.rfind(b"\n", start, start + longest + 1)
        if end < 0:
            end = text.find(b"\n", start)
            length = (len(text) if end < 0 else end) - start
            check_limit("LINE_BYTES", length, f"{name}, line {line_number(text, start)}")
        start = end + 1
