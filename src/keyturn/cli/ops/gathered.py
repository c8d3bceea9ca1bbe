"""Printing what several installs gave: the same output once, and who is waiting on whom."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from keyturn.cli.audit_text import result_in_words
from keyturn.cli.console import note, say, say_block, say_json
from keyturn.ops import waiting
from keyturn.ops.gathering import Gathered, Output
from keyturn.protocol.vendor import CommandView

_GROUPS_SHOWN = 20
_NAMES_SHOWN = 10


class Progress:
    """Prints the counts whenever they change, and each reason for a wait once."""

    def __init__(self) -> None:
        self._counts = ""
        self._reasons: set[str] = set()

    def show(self, results: Sequence[Gathered]) -> None:
        """Print what is new."""
        counts = _counts(results)
        if counts != self._counts:
            self._counts = counts
            note(counts)
        for reason, commands in _by_reason(each for each in results if each.is_waiting).items():
            if reason not in self._reasons:
                self._reasons.add(reason)
                note(f"  {names(commands, _NAMES_SHOWN)}: {reason}")


def print_as_text(results: Sequence[Gathered]) -> None:
    """Print each different output once, and then the installs that have given none."""
    groups = _groups(results)
    for number, (output, commands) in enumerate(groups):
        same = f"The same from {len(commands):,}" if len(commands) > 1 else "From"
        say(f"{same}: {names(commands)} ({result_in_words(output.integrity)})")
        if number < _GROUPS_SHOWN:
            _print_excerpts(output)
    if len(groups) > _GROUPS_SHOWN:
        say(f"Only the first {_GROUPS_SHOWN} different outputs are shown.")
    for reason, commands in _by_reason(each for each in results if each.is_waiting).items():
        say(f"Waiting on the {waiting.waits_on(commands[0])}: {names(commands)}")
        say(f"  {reason}")
    for reason, commands in _by_reason(each for each in results if each.problem).items():
        say(f"No output: {names(commands)}")
        say(f"  {reason[0].upper()}{reason[1:]}")
    say(_counts(results))


def print_as_json(results: Sequence[Gathered]) -> None:
    """Print each command with its result, and the groups of installs whose output is the same."""
    groups = [
        {"installIds": [command.install_id for command in commands], **_output_fields(output)}
        for output, commands in _groups(results)
    ]
    say_json({"commands": [_command_fields(each) for each in results], "groups": groups})


def names(commands: Sequence[CommandView], most: int | None = None) -> str:
    """Name the commands' customers, or the first few of them."""
    shown = [command.customer_name for command in commands[:most]]
    more = len(commands) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")


def _groups(results: Sequence[Gathered]) -> list[tuple[Output, list[CommandView]]]:
    """Group the installs whose streams and result are the same, the largest group first."""
    groups: dict[object, tuple[Output, list[CommandView]]] = {}
    for each in results:
        if output := each.output:
            digests = [blob.sha256 for blob in output.payloads.blobs().values()]
            key = (result_in_words(output.integrity), *digests)
            groups.setdefault(key, (output, []))[1].append(each.command)
    return sorted(groups.values(), key=lambda group: -len(group[1]))


def _by_reason(results: Iterable[Gathered]) -> dict[str, list[CommandView]]:
    commands = defaultdict(list)
    for each in results:
        reason = each.problem or " ".join(waiting.describe(each.command))
        commands[reason or "The output is released, and is being fetched."].append(each.command)
    return commands


def _counts(results: Sequence[Gathered]) -> str:
    waits = Counter(waiting.waits_on(each.command) for each in results if each.is_waiting)
    parts = [f"{sum(each.output is not None for each in results):,} of {len(results):,} retrieved"]
    parts += [f"{count:,} waiting on the {whom}" for whom, count in sorted(waits.items())]
    if ended := sum(each.problem is not None for each in results):
        parts.append(f"{ended:,} with no output")
    return ", ".join(parts) + "."


def _print_excerpts(output: Output) -> None:
    for stream, blob in output.payloads.blobs().items():
        excerpt = output.excerpts[stream]
        if excerpt and stream == "stderr":
            say("  stderr:")
        if excerpt:
            say_block(excerpt.decode(errors="backslashreplace"))
        if rest := blob.size - len(excerpt):
            where = f"are in {output.folder / stream}" if output.folder else "need --save DIR"
            say(f"  {rest:,} more bytes {where}")
    say()


def _output_fields(output: Output) -> dict[str, object]:
    result = output.integrity.model_dump(include={"exit_code", "outcome", "truncated"})
    blobs = output.payloads.blobs().items()
    return result | {name: {"size": blob.size, "sha256": blob.sha256} for name, blob in blobs}


def _command_fields(result: Gathered) -> dict[str, object]:
    output = result.output
    return {
        **result.command.model_dump(),
        "retrieved": output is not None,
        "problem": result.problem,
        "savedIn": str(output.folder) if output and output.folder else None,
        **(_output_fields(output) if output else {}),
    }
