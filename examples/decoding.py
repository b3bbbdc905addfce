"""Read a text file however it was saved, and say so whenever the encoding had to be assumed."""

import codecs
import logging
import re
from pathlib import Path

logger = logging.getLogger(__name__)

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Formats whose first bytes say more than their share of control characters does.
SIGNATURES = {
    b"%PDF-": "PDF",
    b"PK\x03\x04": "zip archive or Office document",
    b"\x1f\x8b": "gzip archive",
}
# Text may hold tabs, line and page breaks, terminal escapes and DOS's end-of-file mark.
CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
NON_ASCII = re.compile(r"[^\x00-\x7f]")


class NotTextError(ValueError):
    """The file is empty or binary, so a reader of folders can pass over it."""


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text of ``path``.

    Args:
        path: The file.
        encoding: The encoding of a file that has no byte-order mark and is not plainly UTF-8.

    Raises:
        NotTextError: If the file is empty or binary.
        ValueError: If its encoding is ambiguous, or is not the one marked or given.
    """
    data = path.read_bytes()
    for signature, kind in SIGNATURES.items():
        if data.startswith(signature):
            raise NotTextError(f"{path} is a binary file ({kind}), not plain text")
    encoding = _choose_encoding(path, data, encoding)
    try:
        text = data.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ValueError(
            f"{path} is not valid {encoding}: line {line} has the byte {data[error.start]:#04x}. "
            "Repair the file, or name its real encoding with --encoding"
        ) from None
    if not text.strip():
        raise NotTextError(f"{path} is empty" + (" but for white space" if text else ""))
    if _is_binary(text):
        raise NotTextError(f"{path} is a binary file: as {encoding} it has control characters")
    return text


def _choose_encoding(path: Path, data: bytes, requested: str | None) -> str:
    if requested is not None:
        try:
            "a".encode(requested)
        except LookupError:
            raise ValueError(
                f"encoding must name a text encoding such as cp1251 or gbk, got {requested!r}"
            ) from None
    for mark, marked in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return marked
    is_utf8 = _decode_if_text(data, "utf-8") is not None
    if requested is None:
        return "utf-8" if is_utf8 else _assume_encoding(path, data)
    # Other encodings almost never form valid UTF-8 by chance, and folders often mix the two.
    if is_utf8 and not data.isascii() and not codecs.lookup(requested).name.startswith("utf"):
        logger.warning("%s is valid UTF-8, so it was not read as %s", path, requested)
        return "utf-8"
    return requested


def _assume_encoding(path: Path, data: bytes) -> str:
    """Pick an encoding for unmarked bytes that are not UTF-8 text, or refuse to."""
    encoding = _wide_encoding(data)
    if encoding is None:
        if _is_binary(data.decode("latin-1")):
            raise NotTextError(
                f"{path} is a binary file: it has NUL or control bytes "
                "(if it is UTF-16 text, pass --encoding utf-16-le or utf-16-be)"
            )
        if _is_damaged_utf8(data):
            return "utf-8"  # Decoding then fails with the line of the damage.
        if not _is_western(data):
            raise ValueError(
                f"{path} is not UTF-8 and does not look like Western European text. Name its "
                "encoding with --encoding, such as cp1251, cp1252, shift_jis, gbk or utf-16-le"
            )
        encoding = "cp1252"
    logger.warning("%s is not UTF-8: assumed %s (pass --encoding if not)", path, encoding)
    return encoding


def _wide_encoding(data: bytes) -> str | None:
    """Only the right width and byte order turn a file's NUL bytes into spaces and line ends."""
    spaces = {}
    for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = _decode_if_text(data, encoding) or ""
        spaces[encoding] = sum(map(text.count, " \r\n"))
    best = max(spaces, key=spaces.__getitem__)
    # A stray NUL in one-byte text also makes a wide space, but leaves most spaces unexplained.
    space_bytes = sum(map(data.count, b" \r\n"))
    return best if spaces[best] > 1 and 20 * spaces[best] > space_bytes else None


def _is_damaged_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", errors="replace")
    return 2 * text.count("\ufffd") < len(NON_ASCII.findall(text))


def _is_western(data: bytes) -> bool:
    """Accents stand alone or in pairs among ASCII letters; other scripts come in long runs."""
    text = _decode_if_text(data, "cp1252")
    if text is None:
        return False
    runs = re.findall(r"[^\x00-\x7f]+", text)
    in_long_runs = sum(len(run) for run in runs if len(run) > 2 and len(set(run)) > 1)
    return 4 * in_long_runs < sum(map(len, runs))


def _decode_if_text(data: bytes, encoding: str) -> str | None:
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        return None
    return None if _is_binary(text) else text


def _is_binary(text: str) -> bool:
    start = text[:65536]
    return 50 * len(CONTROL.findall(start)) > len(start)
