"""`keyturn ops template`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import Format, OutputOption, group, say, say_block, say_json, say_table
from keyturn.cli.ops import import_report, options
from keyturn.cli.ops.connect import Connect, connected
from keyturn.cli.ops.new_app import noting_a_new_app
from keyturn.cli.ops.options import Permissions, read_tier
from keyturn.cli.tables import say_list

if TYPE_CHECKING:
    from keyturn.protocol.vendor import TemplateDetail

app = group("An app's scripts, which customers can approve in advance.")

_COLUMNS = {"TEMPLATE": "name", "VERSION": "version", "TIER": "tier"}


@app.command("import")
@connected
def import_templates(
    connect: Connect,
    app_name: options.AppOption,
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="SOURCE...",
            help="Scripts, *.tensor9.tf files, folders of them, or git+URL[@REF][#FOLDER].",
        ),
    ] = None,
    file: Annotated[list[str] | None, typer.Option(metavar="PATH", help="Same as SOURCE.")] = None,
    builtin: Annotated[
        bool, typer.Option("--builtin", help="Import the templates that come with Keyturn.")
    ] = False,
    tier: Annotated[
        Permissions | None,
        typer.Option(
            "--tier",
            parser=read_tier,
            metavar="TIER",
            help="The tier of each file that has no block: ReadOnly, ReadWrite or Admin.",
        ),
    ] = None,
    recursive: Annotated[
        bool, typer.Option("--recursive", help="Take subfolders in every case, as --tier does.")
    ] = False,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Only show the differences, and the grants that would end."),
    ] = False,
    skip_unsupported: Annotated[
        bool, typer.Option("--skip-unsupported", help="Import the rest if some files cannot be.")
    ] = False,
    no_syntax_check: Annotated[
        bool, typer.Option("--no-syntax-check", help="Import a script that does not parse here.")
    ] = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Import templates: all of them, or none if one is faulty."""
    from keyturn.ops.importing.batch import Options, read_batch
    from keyturn.ops.importing.changes import compare
    from keyturn.ops.template_files import BUILTIN

    client = connect()
    batch = read_batch(
        [*(sources or []), *(file or []), *([str(BUILTIN)] if builtin else [])],
        Options(
            tier=tier.value if tier else None,
            recursive=recursive,
            skip_unsupported=skip_unsupported,
            check_syntax=not no_syntax_check,
            allow_http=client.allow_http,
        ),
    )
    with noting_a_new_app(client, app_name):
        changes = compare(client, app_name, batch.templates)
        imported = None
        if not dry_run:
            imported = client.import_templates(app_name=app_name, templates=batch.templates)
    import_report.say_report(batch, changes, imported, output)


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
