"""From facts to HTML."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import jinja2
from markupsafe import Markup

from keyturn.cloud import aws_limits
from keyturn.errors import BadInput, KeyturnError
from keyturn.protocol.codes import Code
from keyturn.protocol.interpreter import needs_interpreter_line
from keyturn.server.errors import Lapsed, NotFound
from keyturn.server.fleet.appliances import ignores_interpreter_line, pinned
from keyturn.server.page import paste, shell, terms, words
from keyturn.server.page.facts import PageFacts
from keyturn.server.page.highlight import Line
from keyturn.server.page.places import read_places
from keyturn.server.vendor_details import VendorDetails
from keyturn.text import visible

# A step follows the log alone, which only grows. Pins, signatures and verdicts come and go, so
# they change what a step asks for, and never which step it is.
_STEP_OF_STATE = {
    "Submitted": "review",
    "Executing": "run",
    "AwaitingRelease": "release",
    "Completed": "done",
    "OutputRejected": "done",
}


@dataclass
class FormResult:
    """What the person has just sent, and what came of it."""

    form: Mapping[str, str] = field(default_factory=dict)
    error: KeyturnError | None = None
    done: str = ""


def _theirs(text: object, *, keep_lines: bool = False) -> Markup:
    """Mark up untrusted text, so that all of it is visible and it cannot reorder what is near."""
    return Markup("<bdi>{}</bdi>").format(visible(str(text), keep_lines=keep_lines))


def _sentence(error: KeyturnError | str) -> str:
    text = visible(str(error))
    return text[:1].upper() + text[1:]


def environment(loader: jinja2.BaseLoader) -> jinja2.Environment:
    """Return a Jinja environment that escapes every value, with the filters for others' text."""
    made = jinja2.Environment(
        loader=loader,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    made.filters.update(theirs=_theirs, visible=visible, sentence=_sentence)
    return made


_PAGES = environment(jinja2.PackageLoader("keyturn.server.page"))
_PAGES.globals.update(words=words, shell=shell, paste=paste, most=terms.MOST, aws=aws_limits)


def page(
    facts: PageFacts, script: list[Line], link: str, vendor: VendorDetails, result: FormResult
) -> str:
    """Return the page's HTML. Terms that cannot be read become the result's error."""
    command = facts.request.command
    status = facts.status
    fields = terms.fields(command, result.form)
    chosen = None
    if result.form.get("step") in ("terms", "grant"):
        try:
            chosen = terms.read(fields)
        except BadInput as error:
            result.error = error
    quorum = (status.quorum or {}).get(command.template.tier) if status else None
    step = _step(facts)
    return _PAGES.get_template("page.html").render(
        facts=facts,
        view=facts.view,
        command=command,
        status=status,
        places=status and read_places(status, command.install_id),
        pinned=pinned(status),
        quorum=quorum,
        step=step,
        need=_need(facts, quorum) if step in ("review", "release") else None,
        script=script,
        vendor=vendor,
        first_line_is_ignored=(
            needs_interpreter_line(command.template.body) and ignores_interpreter_line(status)
        ),
        link=link,
        result=result,
        sent=result.form.get("step"),
        fields=fields,
        terms=chosen,
    )


def error_page(error: KeyturnError) -> str:
    """Return the HTML for a link that cannot show its command."""
    return _PAGES.get_template("error.html").render(
        error=error, lapsed=isinstance(error, Lapsed), unknown=isinstance(error, NotFound)
    )


def _step(facts: PageFacts) -> str:
    """Return which step of the page the customer is at."""
    view = facts.view
    if (
        view.state == "AwaitingRelease"
        and view.verdict
        and view.verdict.code == Code.OUTPUT_REMOVED
    ):
        return "ended"
    return _STEP_OF_STATE.get(view.state, "ended")


def _need(facts: PageFacts, quorum: int | None) -> Literal["agent", "key", "signature"]:
    """Return what a step at which the customer decides is waiting for."""
    if facts.pins_are_unknown:
        return "agent" if facts.has_answer else "signature"
    if not pinned(facts.status):
        return "key"
    has_enough = facts.refusal or len(facts.signers) >= (quorum or 1)
    return "agent" if has_enough else "signature"
