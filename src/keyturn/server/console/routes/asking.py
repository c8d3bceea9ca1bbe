"""Choosing a template, and asking customers to run it."""

import secrets

from fastapi import Request, Response

from keyturn.errors import BadInput, KeyturnError, Refused, Unavailable
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.request import Template
from keyturn.protocol.vendor import NewCommands, WhatToRun
from keyturn.server.api import bodies, command_routes
from keyturn.server.api.services import database
from keyturn.server.console import overview, replies, visitors
from keyturn.server.console.visitors import Form
from keyturn.server.fleet import installs, templates
from keyturn.server.page import highlight

_USUAL_SECONDS = WhatToRun.model_fields["approval_seconds"].default
_DEADLINES = {str(seconds): seconds for seconds in (3600, 86_400, _USUAL_SECONDS, 30 * 86_400)}

router = replies.new_router()


@router.get("/templates")
async def show_templates(
    request: Request, app: str = "", customer: str = "", after: str = ""
) -> Response:
    """List an app's templates. `customer` is passed on to the form."""
    apps = await database(request).read(installs.apps)
    app_names = [each.name for each in apps.items]
    app = app or next(iter(app_names), "")
    found = await database(request).read(templates.search, app, after)
    return replies.page(
        request,
        "asking/templates.html",
        app=app,
        app_names=app_names,
        customer=customer,
        found=found,
    )


@router.get("/ask")
async def show_ask_form(request: Request, app: str, template: str, customer: str = "") -> Response:
    """Show a template, with its form unless the visitor is read-only.

    The form holds the command's name, so sending it twice asks no one twice.
    """
    newest = await database(request).read(templates.newest, app, template)
    form = Form(name=f"{newest.name}-{secrets.token_hex(4)}", customer=customer)
    return await _form_page(request, app, newest, form)


@router.post("/ask")
async def take_ask_form(
    request: Request, by: visitors.WriterName, app: str, template: str
) -> Response:
    """Ask the customers, and show their links. No redirect could: a link is never stored."""
    form = await visitors.read_form(request, "session", 2 * bodies.VENDOR_BYTES)
    newest = await database(request).read(templates.newest, app, template)
    if form.get("who") == "all":
        customers = await database(request).read(overview.customers_of, app)
    else:
        customers = form.getlist("customer")
    try:
        new = _order(app, newest, customers, form)
        asked = await command_routes.ask_each(request, new, by)
    except (BadInput, Refused, Unavailable) as error:
        return await _form_page(request, app, newest, form, error)
    return replies.page(request, "asking/asked.html", new=new, asked=asked)


def _order(app: str, template: Template, customers: list[str], form: Form) -> NewCommands:
    """Return the form as the API's own body. Raises BadInput or Refused."""
    if form.get("sha256") != template.sha256():
        raise Refused(
            "the template has changed since you opened this form. Read it, and send the form again."
        )
    if not customers:
        raise BadInput("no customer is chosen. Choose at least one.")
    values = {}
    for name, variable in template.variables.items():
        typed = form.get(f"var.{name}")
        # A browser rewrites line ends, so a default that was left alone is not taken from the form.
        if typed is not None and (variable.default is None or _lf(variable.default) != _lf(typed)):
            values[name] = _lf(typed)
    body = {
        "appName": app,
        "template": template.name,
        "vars": values,
        "reason": form.get("reason", ""),
        "approvalSeconds": _DEADLINES.get(form.get("seconds", ""), _USUAL_SECONDS),
        "customerNames": customers,
        "name": form.get("name", "").strip(),
    }
    try:
        return NewCommands.from_value(body)
    except Malformed as error:
        raise BadInput(f"cannot make the request: {error}. Mend that and try again.") from None


def _lf(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


async def _form_page(
    request: Request, app: str, template: Template, form: Form, error: KeyturnError | None = None
) -> Response:
    return replies.page(
        request,
        "asking/ask.html",
        error,
        app=app,
        template=template,
        script=await highlight.lines_of(template.body),
        customers=await database(request).read(overview.customers_of, app),
        ticked=set(form.getlist("customer")),
        form=form,
        deadlines=_DEADLINES,
        deadline=_DEADLINES.get(form.get("seconds", ""), _USUAL_SECONDS),
    )
