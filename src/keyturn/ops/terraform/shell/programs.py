"""What programs do with their arguments, and so what a value in one must not hold.

A command is a list of words with their quotes removed. In a word, a mark stands for each value,
and COMPUTED for whatever the shell works out as it runs.
"""

import re
import string
from dataclasses import dataclass
from itertools import pairwise, takewhile

from keyturn.ops.terraform.regex import DIGITS, EVERY

RESERVED = "KEYTURN0"
MARK = re.compile(f"{RESERVED}VALUE([0-9]+)X")
COMPUTED = f"{RESERVED}COMPUTED"
HARMLESS = frozenset(string.ascii_letters + string.digits + "_./:@-")

SHELLS = frozenset({"sh", "bash", "dash", "ash", "ksh", "zsh"})
PRINTERS = frozenset({"echo", "printf"})


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These run no argument, so any text is safe with them unless it looks like an option.
_TAKE_TEXT = PRINTERS | names(
    "basename cat cut date df dirname du grep head journalctl log ls readlink "
    "realpath stat tail tctl tr wc"
)
# These run an argument, a file or their input, or let the shell evaluate a name.
_RUN_CODE = SHELLS | names(
    ". alias at awk builtin busybox chroot chrt command coproc declare deno docker doas enable env "
    "eval exec expect flock gawk gdb getopts ionice jq let local lua make mapfile mawk mongo "
    "mongosh mysql nice node nodejs nohup npx nsenter osascript parallel perl php podman psql "
    "pwsh python read readarray redis-cli ruby runuser script sed setpriv setsid source sqlite3 "
    "ssh stdbuf strace su sudo systemd-run taskset tclsh test time timeout trap unset unshare "
    "wait watch xargs yq"
)
# These can be given a harmless word.
_TAKE_WORDS = names("aws kubectl lsof ps ss system_profiler top")
# These can stand in a script that takes text, with such arguments, but can be given none of it.
_TAKE_NOTHING = dict.fromkeys(
    names(": diskutil dmesg exit false free kill sleep true uname uniq uptime"), ".*"
) | {
    "launchctl": "list",
    "npm": "ls( .*)?",
    "set": r"([-+]([eux]+|[eux]*o pipefail)( |$))+",
    "sort": r"(-\w+( |$))*",
    "sudo": "",
    "timeout": r"[0-9]\w*",
    "wget": r"-qO- \S+",
}
# How many of a program's first plain arguments say what it is to do.
_SUBCOMMANDS = {"aws": 2, "tctl": 2, "kubectl": 1, "log": 1, "ps": 1}
# These have subcommands of their own.
_GROUPS = names("admin alpha apply auth certificate config create plugin rollout set top")
# After any other option, the next word may be a subcommand.
_TAKE_AN_ARGUMENT = names("-n -p --address --context --namespace --profile --region")
_SELECTORS = ("-l", "--selector", "--field-selector")
_WRAPPERS = names("busybox command doas env exec nice nohup setsid sudo time")
_CODE_OPTION = re.compile(r"-[ce]|--?(command|commands|eval|exec|execdir|execute|ok|script)")
# The options that may come before a small program, and how many words follow each.
_OPTIONS = {
    "awk": {"-v": 1, "-F": 1},
    "sed": dict.fromkeys(("-n", "-E", "-r", "-e"), 0),
    "jq": dict.fromkeys(("-r", "-c", "-e", "-n", "-s", "-S"), 0) | {"--arg": 2},
}
_SED_FIELD = r"(?:[^/\\\n]|\\.)*"
_SIMPLE_SED = re.compile(rf"s/{_SED_FIELD}/{_SED_FIELD}/[gIp]*|/{_SED_FIELD}/[pd]|[0-9,$]+[pdq]")
_AWK_RUNS = re.compile(r"system|getline|@|(?<!\|)\|(?!\|)")
_OUTSIDE_STRINGS = r'(?:[^"/#\\]|"[^"\\]*")*'
_IN_STRING = re.compile(rf'{_OUTSIDE_STRINGS}"[^"\\]*')
_IN_AWK_PATTERN = re.compile(rf"(?:{_OUTSIDE_STRINGS}[~(|&!,{{;])? */[^/\\\[]*")


class WouldRun(Exception):
    """Text in this place could be run. The message says which place it is."""


@dataclass(frozen=True)
class Need:
    """What a value must be like to stay text in one place, and what becomes of it there."""

    characters: frozenset[str] = EVERY
    not_first: frozenset[str] = frozenset()
    not_empty: bool = False
    no_way_up: bool = False
    no_file_url: bool = False
    picks_action: bool = False
    """It is a subcommand, or part of an option's name."""
    printed: bool = False
    """It may come out on standard output as it is."""
    passed_on: bool = False
    """It goes where it is not followed: into a shell variable, a pipe or a file."""

    def __or__(self, other: "Need") -> "Need":
        """Return what both ask for."""
        return Need(
            characters=self.characters & other.characters,
            not_first=self.not_first | other.not_first,
            not_empty=self.not_empty or other.not_empty,
            no_way_up=self.no_way_up or other.no_way_up,
            no_file_url=self.no_file_url or other.no_file_url,
            picks_action=self.picks_action or other.picks_action,
            printed=self.printed or other.printed,
            passed_on=self.passed_on or other.passed_on,
        )


ONLY_HARMLESS = Need(HARMLESS)
ONLY_DIGITS = Need(DIGITS, not_empty=True)


def name(word: str) -> str:
    """Return the program that a word names, without its folder or its version."""
    base = word.rpartition("/")[2]
    unversioned = base.rstrip("0123456789.")
    return unversioned if unversioned in _RUN_CODE else base


def split(words: list[str]) -> list[list[str]]:
    """Split `sudo tail x` or `kubectl exec p -- tail x` into the commands that run each other."""
    commands = []
    while words:
        end = _start_of_inner_command(words) or len(words)
        commands.append(words[:end])
        words = words[end:]
    return commands


def _start_of_inner_command(words: list[str]) -> int | None:
    program = name(words[0])
    if program == "kubectl":
        return words.index("--") + 1 if "--" in words else None
    if program in _WRAPPERS or program == "timeout":
        start = 2 if program == "timeout" else 1
        is_plain = all(not word.startswith("-") and "=" not in word for word in words[: start + 1])
        return start if is_plain and len(words) > start else None
    if program in _TAKE_TEXT | _RUN_CODE or COMPUTED in program:
        return None
    # An unknown program may be a wrapper too.
    named = (i for i, word in enumerate(words) if word != "." and name(word) in _RUN_CODE)
    return next(named, None) if program != "aws" else None


def shell_script(words: list[str]) -> str | None:
    """Return the script of `sh -c SCRIPT`."""
    is_inline = name(words[0]) in SHELLS and len(words) > 2 and re.fullmatch("-[elux]*c", words[1])
    return words[2] if is_inline and not words[2].startswith(("-", "+")) else None


def is_allowed(words: list[str]) -> bool:
    """Say whether a script that takes text can hold this command, which `split` gave."""
    program = words[0]
    if program in ("sh", "bash"):
        return len(words) == 3 and shell_script(words) is not None and COMPUTED not in words[2]
    if program == "node":
        return len(words) == 3 and words[1] == "-e"
    if program in _TAKE_NOTHING:
        arguments = MARK.sub("1", " ".join(words[1:]))
        return COMPUTED not in arguments and bool(re.fullmatch(_TAKE_NOTHING[program], arguments))
    if program not in _TAKE_TEXT | _TAKE_WORDS | set(_OPTIONS):
        return False
    if program in _OPTIONS and _index_of_small_program(words) is None:
        return False
    if program == "printf" and _may_set_variable(words):
        return False
    if program == "kubectl" and "--" in words and "exec" not in words:
        return False
    computed = (index for index, word in enumerate(words) if COMPUTED in word)
    return all(_could_be_a_value(words, index) for index in computed)


def could_build_option(word: str) -> bool:
    """Say whether what the shell works out could make part of an option's name, or expose one."""
    fixed = MARK.sub("", word)
    begins_word = word.startswith(COMPUTED) and not re.match(f"{COMPUTED}([/: ]|$)", word)
    return begins_word or re.match(f"-[^= ]*{COMPUTED}", fixed) is not None


def _may_set_variable(printf: list[str]) -> bool:
    """Say whether printf has -v or %n, or a format that could be either."""
    form = "".join(printf[2:3] if printf[1:2] == ["--"] else printf[1:2])
    has_option = printf[1:2] != ["--"] and form.startswith("-")
    return has_option or re.search(f"%[^a-zA-Z%]*[hjlLtz]*n|{COMPUTED}", form) is not None


def _could_be_a_value(words: list[str], index: int) -> bool:
    """Say whether a value could stand in a computed word, since a variable may hold one."""
    mark = f"{RESERVED}VALUE0000X"
    marked = [*words[:index], words[index].replace(COMPUTED, mark), *words[index + 1 :]]
    try:
        return not (could_build_option(words[index]) or need(marked, mark).picks_action)
    except WouldRun:
        return False


def need(words: list[str], mark: str) -> Need:
    """Return what a command needs of the value in one of its arguments. Raises WouldRun."""
    program = name(words[0])
    index = next(index for index, word in enumerate(words) if mark in word)
    before, _, after = words[index].partition(mark)
    if program in _OPTIONS:
        return _in_small_program(words, index, before)
    if program not in _TAKE_TEXT | _TAKE_WORDS or _ends_in_command(words):
        raise WouldRun(f"an argument of {_shown(words[0])}")
    found = in_word(before) | Need(picks_action=_is_subcommand(words, index))
    if program == "tail" and index == 1 and "-" in found.not_first:  # `tail +5` is an option.
        found |= Need(not_first=frozenset("+"))
    if program in PRINTERS:
        return _in_printer(words, index) | Need(not_first=found.not_first & {"-"})
    if program == "kubectl" and words[index - 1] not in _SELECTORS:
        return found | ONLY_HARMLESS
    if program in _TAKE_TEXT or program == "kubectl":
        # Beside quotes, spaces or brackets, it is inside some language, such as JSON or a query.
        is_alone = set(MARK.sub("", before + after)) <= HARMLESS | {"="}
        found |= Need(printed=program != "kubectl")
        return found if is_alone else found | ONLY_HARMLESS
    if any(_CODE_OPTION.fullmatch(word.partition("=")[0]) for word in words[: index + 1]):
        raise WouldRun(f"an argument of {_shown(words[0])}, after an option that may take code")
    # Some programs read the file @NAME, and aws the file file://NAME.
    return found | Need(HARMLESS, frozenset("@"), no_file_url=program == "aws")


def in_word(before: str) -> Need:
    """Return what any program needs of a value that follows this text in its word."""
    fixed = MARK.sub("", before).replace(COMPUTED, "")
    in_path = "/" in fixed or COMPUTED in before
    could_join_dots = in_path and (fixed.endswith(".") or not before.endswith(fixed[-1:]))
    return Need(
        not_first=frozenset(("" if fixed else "-") + ("." if could_join_dots else "")),
        no_way_up=in_path,
        picks_action=re.fullmatch(r"-[^= ]*", fixed) is not None,
    )


def _is_subcommand(words: list[str], index: int) -> bool:
    """Say whether a word may be a subcommand, as too few words before it are sure to be."""
    program = name(words[0])
    if program not in _SUBCOMMANDS or words[index].startswith("-"):
        return False
    if words[index - 1] in _TAKE_AN_ARGUMENT:
        return False
    # A variable may be empty, and shift the words after it.
    fixed = takewhile(lambda word: COMPUTED not in word, words[:index])
    sure = [
        word
        for previous, word in pairwise(fixed)
        if re.fullmatch("[a-z][a-z0-9-]*", word) and not re.fullmatch("-[^=]*", previous)
    ]
    is_group = program != "aws" and bool(sure) and sure[0] in _GROUPS
    return len(sure) < _SUBCOMMANDS[program] + is_group


def _ends_in_command(words: list[str]) -> bool:
    """Say whether kubectl takes a command from among its other arguments."""
    starts_one = name(words[0]) == "kubectl" and {"exec", "run", "debug"} & set(words)
    return bool(starts_one) and words[-1] != "--"


def _in_printer(words: list[str], index: int) -> Need:
    if name(words[0]) == "printf":
        format_index = 2 if words[1] == "--" else 1
        if index == format_index or re.search("%[^s%]", words[format_index]):
            return Need(HARMLESS, printed=True)
    elif re.fullmatch("-[neE]*e[neE]*", words[1]):
        return Need(HARMLESS, printed=True)
    return Need(printed=True)


def _index_of_small_program(words: list[str]) -> int | None:
    """Return which word is the program of awk, sed or jq, if it is fixed and starts no other."""
    program = name(words[0])
    index = 1
    while index < len(words) and words[index] in _OPTIONS[program]:
        index += 1 + _OPTIONS[program][words[index]]
    if index >= len(words) or any(word.startswith("-") for word in words[index:]):
        return None
    text = words[index]
    if program == "sed":
        is_simple = _SIMPLE_SED.fullmatch(text) is not None
    else:
        is_simple = not re.search(_AWK_RUNS if program == "awk" else "import|include|env", text)
    return index if is_simple and COMPUTED not in text else None


def _in_small_program(words: list[str], index: int, before: str) -> Need:
    program = name(words[0])
    program_index = _index_of_small_program(words)
    inside = Need(HARMLESS, printed=True)
    if program_index is None:
        raise WouldRun(f"an argument of {program}, whose options or program are not understood")
    if index > program_index:
        return inside | in_word(before)
    if index < program_index:
        if words[index - 2] == "--arg":
            return Need(not_first=frozenset("-"), printed=True)
        if words[index - 1] == "-v" and "=" in before:
            return inside
    elif program == "sed":
        if not re.search(r"[\\\[]", words[index]):
            return Need(HARMLESS - {"/"}, printed=True)
    elif _IN_STRING.fullmatch(before):
        return inside
    elif program == "awk" and _IN_AWK_PATTERN.fullmatch(before):
        return Need(HARMLESS - {"/"}, printed=True)
    raise WouldRun(f"code for {program}")


def _shown(word: str) -> str:
    return "a computed command" if COMPUTED in word else f"{word:.100}"
