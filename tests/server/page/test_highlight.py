"""The script as the page shows it."""

import asyncio
import html
import re

import pytest

from keyturn.server.page.highlight import lines_of
from keyturn.text import visible
from tests.support.page import NASTY


def lines(script):
    return asyncio.run(lines_of(script))


def is_coloured(script):
    found = lines(script)
    assert "".join(text for line in found for _, text in line.runs) == script
    return any(name for line in found for name, _ in line.runs)


@pytest.mark.parametrize(
    "script",
    [
        "\n\n\techo 'a\n\nb' \r\nif\rfi\0\n\n\n",
        f'\ufeff# {NASTY}\necho "</pre></span>&amp; $x',
        f"#!/usr/bin/env python3\r\nprint('''{NASTY}\n\x0c\u2028''')  \n ",
    ],
)
def test_the_page_colours_a_script_and_hides_no_byte(reader, script):
    page = reader.http.get(reader.link_to(script)).text
    body = re.search('<pre class="script"[^>]*>(.*?)</pre>', page, re.S)[1]
    assert 'class="keyword"' in body
    assert html.unescape(re.sub("</?span[^>]*>", "", body)) == visible(script, keep_lines=True)


@pytest.mark.parametrize(
    ("script", "dimmed"),
    [
        ("#!/bin/bash -eu\n# a\n\n  # b \\\nrm x\n# c\n", [2, 3, 4]),
        ("# a\n# b\rrm x\n# c\n", [1]),
        ("\ufeff# a; rm x\n", []),
        ("# a\n\u00a0# b; rm x\n", [1]),
        ("#!/usr/bin/env -S bash -c 'cut -c2- x | sh'\n#rm x\n", []),
        ("#!/usr/bin/python3\n# coding: utf-7\n# +AAo-print(1)\n", []),
        ("#!/usr/bin/tcc -run\n#include <x>\n", []),
    ],
)
def test_only_leading_lines_that_bash_skips_are_dimmed(script, dimmed):
    assert [number for number, line in enumerate(lines(script), 1) if line.is_header] == dimmed


def test_a_script_that_is_too_slow_or_too_long_for_the_lexer_is_plain_text():
    assert is_coloured("echo $'\\\\'\n")
    # Each pair of backslashes doubles the lexer's work.
    assert not is_coloured("echo $'" + "\\\\" * 100)
    assert not is_coloured("echo hi\n" * 32_000)
