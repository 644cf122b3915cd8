"""Bytes to text."""

import codecs
import re

from charset_normalizer import from_bytes

from mfdlm_jax.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "mac_roman",
    "cp850",
]
#: A few words are too little for statistics. They are Cyrillic if they have its cases and no long run of consonants,
#: and Japanese if they are its commonest signs of a date.
_UPPER, _LOWER = "\u0401\u0404\u0406\u0407\u0410-\u042f", "\u0430-\u044f\u0451\u0454\u0456\u0457"
_VOWELS = "\u0430\u0435\u0438\u043e\u0443\u044b\u044d\u044e\u044f\u0451\u0454\u0456\u0457"
_WORD = rf"[{_UPPER}]?[{_LOWER}]+|[{_UPPER}]+|\u2116"
_CYRILLIC = rf"(?!.*[^\W_{_VOWELS}{_UPPER}]{{5}})(?=.*(?i:[{_VOWELS}]))(?:(?:{_WORD})(?:[ _]|$))+"
_TELLING_WORDS = {
    "cp932": r"(?:.* )?\u5e74(?: [^\ufffd]*)?",
    **dict.fromkeys(("cp1251", "koi8_r", "cp866"), _CYRILLIC),
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u202a-\u202e\u2060\x1a]")


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with plain line ends, and the code page if it had to be guessed."""
    guess = None
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(codec or "utf-8")
    except LookupError:
        raise InputError(f"encoding (--encoding) {encoding!r} is not known. Try utf-8 or cp1252.") from None
    except UnicodeError:
        if codec:
            raise InputError(
                f"{name} is not valid {codec} text. Save it again as UTF-8, or pass the right encoding= "
                "(--encoding)."
            ) from None
        text, guess = _guess(raw)
    text = text.rstrip("\0")
    if "\0" in text[:4096] and re.search("[\x01-\x08]", text[:4096]):
        raise InputError(f"{name} is not a text file. The formats read are CSV, TSV, Excel and Parquet.")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line} holds a NUL character: the file is damaged or is not text.")
    text = re.sub(r"\r+\n?", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n").replace("\r", "\n")
    return _INVISIBLE.sub("", text), guess


def _unmarked_utf16(raw: bytes) -> str | None:
    """Digits in UTF-16 have a zero in every second byte."""
    start = raw[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess(raw: bytes) -> tuple[str, str]:
    text = raw.decode("utf-8", errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[\x80-\ud7ff]", text)) > 3 * len(stray.findall(text)):
        mended = stray.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        return mended, "UTF-8 with some cp1252"
    code_page = _code_page(raw)
    return raw.decode(code_page, errors="replace"), code_page


def _code_page(raw: bytes) -> str:
    """Western European where the words look it: a table has too little prose to tell Latin pages apart."""
    words = b" ".join(dict.fromkeys(re.findall(rb"[@-~]*[\x80-\xff][@-~\x80-\xff]*", raw[:1_000_000])))
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f].){3}|\x94N\b|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    for page, pattern in _TELLING_WORDS.items():
        if re.fullmatch(pattern, words.decode(page, "replace")):
            return page
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
