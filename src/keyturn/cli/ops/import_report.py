"""Printing what `keyturn ops template import` did, or would do."""

from typing import TYPE_CHECKING, Any

from keyturn.cli.console import Format, note, say, say_block, say_json, say_table

if TYPE_CHECKING:
    from keyturn.ops.importing.batch import Batch
    from keyturn.ops.importing.changes import Change
    from keyturn.protocol.vendor import ImportedTemplate


def say_report(
    batch: "Batch",
    changes: list["Change"],
    imported: list["ImportedTemplate"] | None,
    output: Format,
) -> None:
    """Print the result, and the advice on standard error. `imported` is None for a dry run."""
    report = _report(batch, changes, imported)
    _note_advice(batch)
    if output is Format.JSON:
        say_json(report)
        return
    rows = [
        [each["name"], each["version"], each["tier"], "yes" if each["changed"] else "no"]
        for each in report["templates"]
    ]
    say_table([["TEMPLATE", "VERSION", "TIER", "CHANGED"], *rows])
    for address, commit in batch.commits:
        say(f"From {address}, at commit {commit}.")
    if imported is None:
        for change in changes:
            if change.diff:
                say()
                say_block(change.diff)
    _say_ended_grants(report["endedGrants"], is_dry_run=imported is None)


def _report(
    batch: "Batch", changes: list["Change"], imported: list["ImportedTemplate"] | None
) -> dict[str, Any]:
    if imported is None:
        templates = [_foreseen(change) for change in changes]
    else:
        templates = [each.model_dump() for each in imported]
    origins = {
        each.template.name: {"file": each.file, "block": each.block} for each in batch.converted
    }
    return {
        "templates": [each | origins.get(each["name"], {}) for each in templates],
        "dryRun": imported is None,
        "skipped": [{"file": file, "reason": str(error)} for file, error in batch.skipped],
        "warnings": batch.warnings,
        "sources": [
            {"url": at.public_url, "ref": at.ref, "folder": at.folder, "commit": commit}
            for at, commit in batch.commits
        ],
        "endedGrants": [
            {"template": change.template.name, "customerName": ended.customer_name}
            | ended.grant.model_dump()
            for change in changes
            for ended in change.ended_grants
        ],
    }


def _foreseen(change: "Change") -> dict[str, Any]:
    template = change.template
    return {
        "name": template.name,
        "version": change.version,
        "templateSha256": template.sha256(),
        "description": template.description,
        "tier": template.tier,
        "changed": change.changed,
        "diff": change.diff,
    }


def _note_advice(batch: "Batch") -> None:
    for each in batch.converted:
        if each.block:
            note(f"{each.file} has no block. This describes it, and can follow its #! line:")
            for line in each.block.split("\n"):
                note(line)
    if any(each.block and each.template.variables for each in batch.converted):
        note("A variable takes any value, under a grant too, until a block gives it a pattern.")
    for warning in batch.warnings:
        note(f"warning: {warning}")
    for file, error in batch.skipped:
        note(f"skipped {file}: {error}")


def _say_ended_grants(grants: list[dict[str, Any]], *, is_dry_run: bool) -> None:
    if grants:
        say()
        ends = "would end" if is_dry_run else "has ended"
        say(f"The import {ends} these grants. Approval is manual until the customer grants again.")
        fields = ("customerName", "template", "grantId", "level", "expiresAt")
        rows = [[grant[name] for name in fields] for grant in grants]
        say_table([["CUSTOMER", "TEMPLATE", "GRANT", "LEVEL", "UNTIL"], *rows])
    if is_dry_run:
        say()
        if not grants:
            say("No grant would end.")
        say("This was a dry run, and nothing was imported.")
