import codecs
import gzip
import random
import re

import pytest

from examples.decoding import NotTextError, read_text

FRENCH = "Le café de Zoë était fermé.\r\n“Où est-il?” — 12 €\r\n"
RUSSIAN = "Привет, мир! Это простой текст.\n"
JAPANESE = "吾輩は猫である。\n名前はまだ無い。\n"
HINDI = "हिन्दी एक भाषा है\n"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture
def read(tmp_path):
    def write_and_read(data, encoding=None):
        path = tmp_path / "text.txt"
        path.write_bytes(data)
        return read_text(path, encoding)

    return write_and_read


@pytest.mark.parametrize("encoding", ["utf-8", *WIDE])
@pytest.mark.parametrize("requested", [None, "cp1251"])
def test_a_byte_order_mark_decides_and_is_dropped(read, caplog, encoding, requested):
    assert read(("\ufeff" + FRENCH).encode(encoding), requested) == FRENCH
    assert not caplog.text


@pytest.mark.parametrize("encoding", WIDE)
@pytest.mark.parametrize("text", ["plain old text\n", FRENCH, RUSSIAN, JAPANESE, HINDI])
def test_unmarked_wide_text_is_recognised_and_reported(read, caplog, encoding, text):
    assert read(text.encode(encoding)) == text
    assert f"assumed {encoding}" in caplog.text


def test_western_text_is_read_as_cp1252_and_reported(read, caplog):
    assert read(FRENCH.encode("cp1252")) == FRENCH
    assert "assumed cp1252" in caplog.text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [(RUSSIAN, "cp1251"), (RUSSIAN, "koi8-r"), (JAPANESE, "shift_jis"), ("你好世界\n", "gbk")],
)
def test_other_code_pages_must_be_named(read, text, encoding):
    with pytest.raises(ValueError, match="--encoding"):
        read(text.encode(encoding))
    assert read(text.encode(encoding), encoding) == text


def test_utf8_survives_an_encoding_meant_for_other_files(read, caplog):
    assert read(RUSSIAN.encode(), "cp1251") == RUSSIAN
    assert "not read as cp1251" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("padding", ["", " "])
def test_a_stray_nul_does_not_make_text_wide(read, encoding, padding):
    text = padding + FRENCH + "\0" + FRENCH
    assert read(text.encode(encoding)) == text


@pytest.mark.parametrize("mark", [b"", codecs.BOM_UTF8])
def test_damaged_utf8_is_located(read, mark):
    with pytest.raises(ValueError, match="not valid utf-8: line 3 has the byte 0xeb"):
        read(mark + FRENCH.encode() + b"\xeb end")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (codecs.BOM_UTF16_LE, "is empty"),
        (b" \r\n", "white space"),
        (bytes(64), "binary"),
        (random.Random(0).randbytes(4096), "binary"),
        (gzip.compress(b"some text"), "gzip"),
        (b"%PDF-1.7\n", "PDF"),
    ],
    ids=["empty", "mark", "blank", "zeros", "random", "gzip", "pdf"],
)
def test_what_is_not_text_is_named(read, data, cause):
    with pytest.raises(NotTextError, match=cause):
        read(data)


@pytest.mark.parametrize("encoding", ["klingon", "base64"])
def test_an_unknown_encoding_is_refused(read, encoding):
    with pytest.raises(ValueError, match=re.escape(repr(encoding))):
        read(b"some text", encoding)
