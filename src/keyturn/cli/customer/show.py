"""What a customer reads before signing: every field that the signature will bind."""

import json
from collections.abc import Iterator, Mapping, Sequence

from keyturn.cli.audit_text import result_in_words
from keyturn.cli.console import say, say_block, say_table
from keyturn.cli.customer.script import say_script
from keyturn.customer.preconditions import FinishedRun
from keyturn.customer.review import StreamExcerpt
from keyturn.protocol.encoding import format_time
from keyturn.protocol.request import Command, Template, Variable
from keyturn.protocol.statements import Consent, PreApproval

Row = tuple[str, str]

_HERE = "In your account, by your own agent and vault"


def request(command: Command, here: Sequence[Row] = ()) -> None:
    """Print a request with its values and its script, and then what is true `here`."""
    _section(
        "The request",
        [
            ("Command", f"{command.name} ({command.cmd_id})"),
            ("Install", f"{command.install_id} ({command.appliance_id})"),
            ("Asked by", command.requested_by),
            ("Why", command.reason),
            ("Created", format_time(command.created_at)),
            ("Deadline", format_time(command.expires_at)),
            *_template_rows(command.template),
        ],
    )
    values = {name: f'= "{value}"' for name, value in command.vars.items()}
    _variables_and_script(command.template, values)
    if here:
        _section(_HERE, here)


def grant(template: Template, terms: PreApproval, here: Sequence[Row]) -> None:
    """Print a grant's terms with the template that it covers."""
    output = "needs your release" if terms.level == "CommandsOnly" else "is released UNREVIEWED"
    _section(
        "The pre-approval",
        [
            ("Install", f"{terms.install_id} ({terms.appliance_id})"),
            *_template_rows(template),
            ("Runs", f"up to {terms.max_runs:,}, with no one asked, waiting requests included"),
            ("Until", format_time(terms.expires_at)),
            ("Output", output),
        ],
    )
    allowed = {name: f'must match "{pattern}"' for name, pattern in terms.constraints.items()}
    _variables_and_script(template, dict.fromkeys(template.variables, "is UNCONSTRAINED") | allowed)
    _section(_HERE, here)


def run(ended: FinishedRun, here: Sequence[Row] = (), *, with_request: bool = True) -> None:
    """Print a finished command's result, after its request unless that has just been shown."""
    if with_request:
        request(ended.request.command)
    integrity = ended.integrity
    rows = [("Started", format_time(integrity.executed_at)), ("Result", result_in_words(integrity))]
    _section("The run, from your own log", [*rows, *here])


def output(excerpts: Sequence[StreamExcerpt]) -> None:
    """Print the start of each stream, and say how much is not shown."""
    for excerpt in excerpts:
        say(f"{excerpt.stream}: {excerpt.size:,} bytes, matching the sha256 in your log")
        if excerpt.start:
            say_block(excerpt.start.decode(errors="backslashreplace"))
        if excerpt.unseen:
            say(f"NOT SHOWN: the last {excerpt.unseen:,} bytes of {excerpt.stream}.")
        say()


def statement(consent: Consent) -> None:
    """Print every field of the consent that is about to be signed."""
    rows = [
        (name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        for name, value in consent.model_dump().items()
    ]
    _section("The statement to sign", rows)


def script_length(template: Template) -> str:
    """Return a script's length, such as `3 lines`.

    Beside the question, it shows whether blank lines have pushed the start off the screen.
    """
    lines = template.body.removesuffix("\n").count("\n") + 1
    return f"{lines:,} line{'' if lines == 1 else 's'}"


def _template_rows(template: Template) -> Iterator[Row]:
    yield "Template", f"{template.name}: {template.description}"
    yield "Tier", template.tier
    yield "Data access", ", ".join(template.data_access) or "none declared"
    yield "Side effects", ", ".join(template.side_effects) or "none declared"
    yield "Timeout", f"{template.timeout_seconds:,} s"


def _variables_and_script(template: Template, headings: Mapping[str, str]) -> None:
    if template.variables:
        say("Variables")
        for name, variable in template.variables.items():
            say(f"  {name} {headings[name]}")
            if about := "; ".join(_about(variable)):
                say(f"      {about}")
        say()
    say(f"Script ({script_length(template)})")
    say_script(template.body)
    say()


def _about(variable: Variable) -> Iterator[str]:
    if variable.description:
        yield variable.description
    if variable.pattern is not None:
        yield f'the template allows "{variable.pattern}"'
    if variable.default is not None:
        yield f'default "{variable.default}"'


def _section(title: str, rows: Sequence[Row]) -> None:
    say(title)
    say_table((f"  {label}", value) for label, value in rows)
    say()
