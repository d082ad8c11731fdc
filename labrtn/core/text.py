"""Reads a text file in any encoding that a lab's computer may have used.

It recognizes UTF-8, UTF-16, UTF-32 and the common Windows code pages. The readers of YAML files, data files
and netlists use it. `excerpt` shortens a user's text for an error message.
"""

import codecs
import re
from pathlib import Path

from labrtn.errors import InputError

_SAMPLE_BYTES = 1 << 16  # the part of a file from which its encoding is guessed
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1250", "cp1253", "cp850")
_CELSIUS = re.compile("°C|℃")
_MICRO_UNIT = re.compile(r"(?<![^\W\d_])[µμ](?:[AVsm]|sec)(?![^\W\d_])")  # such as µA, but not within a word


def excerpt(value: object, longest: int = 80) -> str:
    """Return a value as text for a message.

    If it is longer than `longest` characters, leave out its middle.
    """
    text = str(value)
    return text if len(text) <= longest else f"{text[: longest // 2]} ... {text[-longest // 2 :]}"


def read_text(path: Path, *, max_bytes: int) -> str:
    """Return a file's text, with LF line ends and no byte-order mark.

    Raises InputError as `read_utf8` does.
    """
    return plain_text(read_utf8(path, max_bytes=max_bytes))


def read_utf8(path: Path, *, max_bytes: int) -> bytes:
    """Return a file's contents as UTF-8 bytes, for a reader that decodes only a part with `plain_text`.

    Raises:
        InputError: If the file cannot be read, is larger than `max_bytes`, or is not text.
    """
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > max_bytes
            data = b"" if too_large else file.read()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if too_large:
        raise InputError(f"{path}: the file is larger than the limit of {max_bytes:,} bytes")
    data = _to_utf8(data)
    head = data[:_SAMPLE_BYTES]
    control_characters = len(re.findall(rb"[\x01-\x08\x0e-\x1a]", head))
    if control_characters > 2 + len(head) // 100:  # text may have a few stray ones, but not over 1%
        raise InputError(f"{path}: this is not a text file")
    return data


def plain_text(utf8: bytes) -> str:
    """Decode UTF-8, change all line ends to LF, and remove the characters that are only padding."""
    # Python's csv module leaves CR CR LF on Windows.
    text = utf8.decode(errors="replace").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Joined files keep their byte-order marks, fixed-width exports pad with NUL, and DOS ends with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\0", "").removesuffix("\x1a")


def _to_utf8(data: bytes) -> bytes:
    """Convert text in any supported encoding to UTF-8. Valid UTF-8 is returned without a copy."""
    if encoding := _wide_encoding(data[:_SAMPLE_BYTES]):
        return data.decode(encoding, errors="replace").encode()
    if data.isascii():
        return data
    decoder = codecs.getincrementaldecoder("utf-8")()
    for start in range(0, len(data), _SAMPLE_BYTES):
        try:
            decoder.decode(data[start : start + _SAMPLE_BYTES], final=start + _SAMPLE_BYTES >= len(data))
        except UnicodeDecodeError as error:
            return _decode_legacy(data, max(start + error.start - _SAMPLE_BYTES // 2, 0)).encode()
    return data


def _decode_legacy(data: bytes, start: int) -> str:
    """Decode data that are not UTF-8. The code page is guessed from the lines after the byte `start`."""
    lines = data[start : start + _SAMPLE_BYTES].splitlines()
    if start + _SAMPLE_BYTES < len(data) and len(lines) > 1:
        lines.pop()  # it may end in half a character
    code_page = _code_page(b"\n".join(line for line in lines if not line.isascii()))
    if code_page == "cp1252":  # such files often mix it with UTF-8, so it decodes only the invalid bytes
        return data.decode("utf-8", errors="labrtn-western")
    return data.decode(code_page, errors="replace")


def _wide_encoding(head: bytes) -> str | None:
    """Return the name of the UTF-16 or UTF-32 encoding, or None if the text is in neither.

    Without a byte-order mark, the positions of the zero bytes in ASCII characters show the encoding.
    """
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    # For each position in a group of four bytes: "0" if most of the bytes there are zero.
    zeros = "".join("0" if head[k::4].count(0) > len(head) / 8 else "x" for k in range(4))
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}.get(zeros)


def _code_page(lines: bytes) -> str:
    """Guess the code page of these lines, each of which has bytes that are not ASCII.

    A code page that gives a unit such as µA is preferred, because a misread µ would change the values.
    """
    fitting = [name for name in _CODE_PAGES if "\ufffd" not in lines.decode(name, errors="replace")]
    for unit in (_MICRO_UNIT, _CELSIUS):
        fitting = [name for name in fitting if unit.search(lines.decode(name))] or fitting
    as_utf8 = lines.decode("utf-8", errors="replace")  # U+FFFD stands for bytes that cannot be decoded
    has_non_latin_words = re.search("\ufffd.?\ufffd.?\ufffd", as_utf8)  # accents come one or two at a time
    mostly_utf8 = len(re.findall("[^\0-\x7f\ufffd]", as_utf8)) > 2 * as_utf8.count("\ufffd")
    if not fitting or mostly_utf8:
        return "cp1252"
    if not has_non_latin_words:
        has_unit = any(unit.search(lines.decode(fitting[0])) for unit in (_MICRO_UNIT, _CELSIUS))
        return fitting[0] if has_unit else "cp1252"

    from charset_normalizer import from_bytes

    best = from_bytes(lines, cp_isolation=fitting).best()
    return best.encoding if best else fitting[0]


def _read_as_western(error: UnicodeError) -> tuple[str, int]:
    """Decode as cp1252 the bytes that are not valid UTF-8. This is an error handler for `bytes.decode`.

    It reads both a cp1252 file and a UTF-8 file in which an editor left a few cp1252 bytes.
    """
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("labrtn-western", _read_as_western)
