import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keyturn.text import decode, visible


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(mark, e) for e in ("utf-8", "utf-16-le", "utf-16-be") for mark in ("", "\ufeff")]
    + [("\ufeff", "utf-32-le"), ("\ufeff", "utf-32-be")],
)
def test_each_unicode_encoding_is_read(mark, encoding):
    assert decode(f"{mark}café \U0001f511\r\n".encode(encoding)) == "café \U0001f511\r\n"


def test_a_code_page_is_not_guessed_at():
    with pytest.raises(UnicodeDecodeError):
        decode("café".encode("cp1252"))


@pytest.mark.parametrize("text", ["", "rm -rf '$x' <a>", "Opérations 運用 \U0001f511"])
def test_ordinary_text_is_shown_as_it_is(text):
    assert visible(text) == text


@pytest.mark.parametrize(
    "point",
    [0, 8, 0xD, 0x1B, 0x7F, 0x9B, 0xA0, 0x200B, 0x202E, 0x2028, 0x3164, 0xDCFF, 0xFE0F, 0xE0041],
    ids=hex,
)
def test_what_would_hide_or_move_text_is_spelt_out(point):
    for keep_lines in (False, True):
        assert visible(f"a{chr(point)}b", keep_lines=keep_lines) == f"a<U+{point:04X}>b"


def test_line_feeds_and_tabs_stay_only_on_request():
    assert visible("a\n\tb") == "a<U+000A><U+0009>b"
    assert visible("a\n\tb", keep_lines=True) == "a\n\tb"


@given(st.text(st.characters()))
def test_no_control_character_gets_through_and_a_second_pass_changes_nothing(text):
    shown = visible(text)
    assert not any(unicodedata.category(char)[0] in "CZ" for char in shown.replace(" ", ""))
    assert visible(shown) == shown
