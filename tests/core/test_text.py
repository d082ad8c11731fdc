"""Text files in the encodings and with the line ends that lab computers write."""

import random

import pytest

from labrtn import InputError
from labrtn.core.text import read_text

TEXT = "time (µs),Id (µA)\n1,2\n"


def read(folder, data, max_bytes=1 << 20):
    (folder / "a.txt").write_bytes(data)
    return read_text(folder / "a.txt", max_bytes=max_bytes)


@pytest.mark.parametrize(
    "encoding",
    [
        "utf-8",
        "utf-8-sig",
        "utf-16",
        "utf-16-le",
        "utf-16-be",
        "utf-32",
        "utf-32-le",
        "utf-32-be",
        "cp1252",
        "cp850",
    ],
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    assert read(tmp_path, TEXT.replace("\n", line_end).encode(encoding)) == TEXT


@pytest.mark.parametrize("encoding", ["cp932", "gb18030", "cp949", "cp950", "cp1253"])
def test_the_greek_mu_of_other_code_pages_survives(tmp_path, encoding):
    assert read(tmp_path, "hold: 10 μs\n".encode(encoding)) == "hold: 10 μs\n"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# Müller, größer als 25 °C, 5 €\n", "cp1252"),
        ("# café\n", "cp1252"),
        ("# Измерение тока стока при постоянном напряжении\nВремя,Ток\n", "cp1251"),  # noqa: RUF001
        ("# ドレイン電流の時間変化を測定しました\n時間,電流 (μA)\n", "cp932"),
        ("# 漏极电流随时间的变化\n时间,电流 (μA)\n", "gb18030"),
    ],
)
def test_words_in_a_legacy_code_page(tmp_path, text, encoding):
    assert read(tmp_path, text.encode(encoding)) == text


@pytest.mark.parametrize("padding", [0, 100_000])
def test_one_stray_byte_does_not_spoil_utf_8(tmp_path, padding):
    text = TEXT + "1,2\n" * padding
    assert read(tmp_path, text.encode() + "é\n".encode("cp1252")) == text + "é\n"


def test_marks_and_padding_are_dropped(tmp_path):
    assert read(tmp_path, 2 * TEXT.encode("utf-8-sig") + b"\0\0\x1a") == 2 * TEXT


def test_what_cannot_be_read_is_named(tmp_path):
    with pytest.raises(InputError, match="limit of 5 bytes"):
        read(tmp_path, b"123456", max_bytes=5)
    with pytest.raises(InputError, match="not a text file"):
        read(tmp_path, random.Random(0).randbytes(1000))
    with pytest.raises(InputError, match=r"absent\.txt: "):
        read_text(tmp_path / "absent.txt", max_bytes=5)


def test_any_bytes_above_ascii_leave_the_ascii_lines_alone(tmp_path):
    chance = random.Random(0)
    for _ in range(100):
        scrap = bytes(chance.randrange(128, 256) for _ in range(chance.randrange(12)))
        assert read(tmp_path, b"a " + scrap + b"\n1,2\n").endswith("\n1,2\n")
