import pytest

from keyturn.protocol.script_parts import header_lines, language_of


@pytest.mark.parametrize(
    ("script", "language", "header"),
    [
        ("# one\n\n  # two\nls\n# late\n", "bash", [0, 1, 2]),
        ("#!/bin/sh -eu\n# one\n", "bash", [1]),
        ("# one\n# a\rreboot\n", "bash", [0]),
        ("#!/bin/bash -c\n# one\n", None, []),
        ("#!/usr/bin/env BASH_ENV=x bash\n# one\n", None, []),
        ("#!/usr/bin/python3.12\n# coding: utf-7\n", "python", []),
        ("#!/usr/bin/perl\n# one\n", None, []),
    ],
)
def test_only_lines_that_bash_surely_skips_are_a_header(script, language, header):
    assert (language_of(script), list(header_lines(script))) == (language, header)
