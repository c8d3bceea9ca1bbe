"""The script that `approve` shows, as a real pseudo-terminal receives it."""

import os
import pty
import re

import pytest

from keyturn.cli.customer import script
from keyturn.text import visible
from tests.support import parties
from tests.support.terminal import at_a_terminal

STYLE = re.compile(r"\x1b\[(?:0|2|38;5;\d+)m")
DIM = "\x1b[2m"
HEADER = ["# /// keyturn", '# tier = "ReadOnly"', "# ///"]
BODY = "\n".join(["#!/bin/bash", *HEADER, "", 'if true; then echo "$A\n\x1b[8m\u202e"; fi', "", ""])


def script_lines(shown, body):
    """The lines behind the bar, once it is checked that they hold all of the script and no more."""
    lines = re.findall(r"^  \| (.*?)\r?$", shown, re.M)
    expected = visible(body, keep_lines=True).removesuffix("\n").split("\n")
    assert [STYLE.sub("", line) for line in lines] == expected
    assert "\x1b" not in STYLE.sub("", shown)
    return lines


def dimmed(lines):
    return [STYLE.sub("", line) for line in lines if DIM in line]


def declined_at_a_terminal(desk, body):
    desk.ask(parties.template(body))
    with at_a_terminal("approve", desk.link, env={}) as terminal:
        terminal.answer("[y/N]", "n")
        shown = terminal.end(status=1)
    assert desk.posted == []
    return script_lines(shown, body)


@pytest.fixture(autouse=True)
def colour_is_wanted(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)


@pytest.fixture
def printed(monkeypatch):
    """Prints a short script to a terminal from this process, which is quicker than a command."""

    def show(body):
        terminal, device = pty.openpty()
        with os.fdopen(device, "w", encoding="utf-8") as stdout, monkeypatch.context() as patch:
            patch.setattr("sys.stdout", stdout)
            script.say_script(body)
            stdout.write("end\n")
            stdout.flush()
            shown = b""
            while not shown.endswith(b"end\r\n"):
                shown += os.read(terminal, 65536)
        os.close(terminal)
        return script_lines(shown.decode(), body)

    return show


def test_approve_colours_the_script_dims_its_header_and_hides_nothing(desk):
    lines = declined_at_a_terminal(desk, BODY)
    assert dimmed(lines) == HEADER
    assert re.match(r"\x1b\[38;5;\d+mif\x1b\[0m", lines[5])
    assert "<U+001B>[8m<U+202E>" in STYLE.sub("", lines[6])
    assert all(STYLE.findall(line)[-1:] in ([], ["\x1b[0m"]) for line in lines)


def test_a_script_on_which_the_lexer_would_hang_is_shown_plain(desk):
    body = "if true; then :; fi\necho $'" + "\\" * 200
    assert not STYLE.search("".join(declined_at_a_terminal(desk, body)))


def test_there_is_no_colour_in_a_pipe(desk):
    desk.ask(parties.template(BODY))
    shown = desk.keyturn("approve", desk.link, "--yes").out
    assert script_lines(shown, BODY)
    assert "\x1b" not in shown


@pytest.mark.parametrize(("name", "value"), [("NO_COLOR", "1"), ("TERM", "dumb")])
def test_there_is_no_colour_where_none_is_wanted(printed, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert "\x1b" not in "".join(printed(BODY))


@pytest.mark.parametrize(
    "body",
    [
        "echo a#b; reboot",
        'echo "\n# $(reboot)\n"',
        "cat <<END\n# $(reboot)\nEND",
        "# note\rreboot",
        "\u00a0# ; reboot",
        "\f# ; reboot",
        "#!/usr/bin/env -S bash -c 'eval $(cut -c2- $0)'\n# reboot",
        "#!/usr/bin/env BASH_ENV=x bash\n# reboot",
        "#!/usr/bin/python3\n# coding: utf-7\n# +AAo-reboot()",
        "#!/usr/bin/perl -x\n# reboot",
    ],
)
def test_what_may_run_is_never_dimmed(printed, body):
    assert dimmed(printed(body)) == []


def test_a_comment_does_not_reach_into_the_next_line(printed):
    assert dimmed(printed("# note \\\nreboot\n# later")) == ["# note \\"]


@pytest.mark.parametrize("body", ["\n\n\techo  \n\n", "\ufeff\necho \r\n", "echo '", "#"])
def test_no_white_space_or_mark_is_lost(printed, body):
    assert STYLE.search("".join(printed(body)))


def test_python_is_coloured_as_python(printed):
    assert re.match(r"\x1b\[38;5;\d+mimport", printed("#!/usr/bin/python3\nimport os")[1])
