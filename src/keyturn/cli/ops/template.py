"""`keyturn ops template`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import Format, OutputOption, group, say, say_block, say_json, say_table
from keyturn.cli.ops import options
from keyturn.cli.ops.connect import Connect, connected
from keyturn.cli.ops.new_app import noting_a_new_app
from keyturn.cli.tables import say_list
from keyturn.errors import BadInput

if TYPE_CHECKING:
    from keyturn.protocol.vendor import TemplateDetail

app = group("An app's scripts, which customers can approve in advance.")

_COLUMNS = {"TEMPLATE": "name", "VERSION": "version", "TIER": "tier"}


@app.command("import")
@connected
def import_templates(
    connect: Connect,
    app_name: options.AppOption,
    paths: Annotated[
        list[Path] | None, typer.Argument(metavar="PATH...", help="Files, or folders of .sh files.")
    ] = None,
    file: Annotated[list[Path] | None, typer.Option(metavar="PATH", help="Same as PATH.")] = None,
    builtin: Annotated[
        bool, typer.Option("--builtin", help="Import the templates that come with Keyturn.")
    ] = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Import template files: all of them, or none if one is faulty."""
    from keyturn.ops.template_files import BUILTIN, read_all

    templates = read_all([*(paths or []), *(file or []), *([BUILTIN] if builtin else [])])
    if not templates:
        raise BadInput("there is nothing to import. Name a file or a folder, or pass --builtin.")
    client = connect()
    with noting_a_new_app(client, app_name):
        imported = client.import_templates(app_name=app_name, templates=templates)
    say_list("templates", imported, _COLUMNS | {"CHANGED": "changed"}, output)


@app.command("list")
@connected
def list_templates(
    connect: Connect,
    app_name: options.AppOption,
    retired: Annotated[
        bool, typer.Option("--retired", help="The retired ones, in the place of the others.")
    ] = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """List the newest version of each template."""
    templates = [each for each in connect().templates(app_name) if bool(each.retired_at) == retired]
    say_list("templates", templates, _COLUMNS | {"DESCRIPTION": "description"}, output)


@app.command()
@connected
def show(
    connect: Connect,
    app_name: options.AppOption,
    template: Annotated[str, typer.Option(metavar="NAME", help="The template's name.")],
    output: OutputOption = Format.TEXT,
) -> None:
    """Show a template, its versions and its pre-approvals."""
    detail = connect().template(app_name, template)
    if output is Format.JSON:
        say_json(detail.model_dump())
        return
    say_table(_rows(detail))
    say("Script")
    say_block(detail.template.body)


@app.command()
@connected
def retire(
    connect: Connect,
    app_name: options.AppOption,
    template: Annotated[str, typer.Option(metavar="NAME", help="The template's name.")],
    output: OutputOption = Format.TEXT,
) -> None:
    """Keep a template from new commands, until it is imported again. Its versions stay."""
    retired = connect().retire_template(app_name, template)
    if output is Format.JSON:
        say_json(retired.model_dump())
        return
    say(f"{retired.name} is retired. Its open commands go on, and customers' grants stay theirs.")


def _rows(detail: "TemplateDetail") -> Iterator[tuple[str, object]]:
    from keyturn.ops.parsing import duration
    from keyturn.protocol.encoding import format_time

    template = detail.template
    yield from [("Template", template.name), ("Description", template.description)]
    if detail.retired_at:
        yield "Retired", format_time(detail.retired_at)
    yield from [("Tier", template.tier), ("Timeout", duration(template.timeout_seconds))]
    yield "Data access", ", ".join(template.data_access) or "none declared"
    yield "Side effects", ", ".join(template.side_effects) or "none declared"
    for name, variable in template.variables.items():
        terms = ["required" if variable.default is None else f"default '{variable.default}'"]
        terms += [] if variable.pattern is None else [f"pattern {variable.pattern}"]
        yield "Variable", f"{name} ({', '.join(terms)}) {variable.description}"
    for old in detail.versions:
        yield f"Version {old.version}", f"{format_time(old.imported_at)}, {old.template_sha256}"
    for grant in detail.pre_approvals:
        stale = "" if grant.template_sha256 == detail.template_sha256 else ", for an older version"
        scope = f"{grant.level}, {grant.max_runs} runs, until {format_time(grant.expires_at)}"
        yield "Pre-approval", f"{grant.install_id}: {grant.grant_id}, {scope}{stale}"
