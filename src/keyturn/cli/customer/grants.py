"""`keyturn grants`."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING

from keyturn.cli.console import Format, OutputOption, note, say, say_json, say_table
from keyturn.cli.customer import settings
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import ProfileOption, StoreOption, VaultOption, warn
from keyturn.errors import KeyturnError

if TYPE_CHECKING:
    from keyturn.customer.grants import ListedGrant

_COLUMNS = {
    "grantId": "GRANT",
    "status": "STATUS",
    "templateName": "TEMPLATE",
    "level": "LEVEL",
    "runsUsed": "USED",
    "runsLeft": "LEFT",
    "expiresAt": "EXPIRES",
}


def grants(
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """List your pre-approvals, with their terms and the runs that each has left."""
    from keyturn.customer.grant_copies import copies_of
    from keyturn.customer.grants import GrantFacts, list_grants

    places = Places(profile, vault, store)
    trust = settings.trust_in(places.vault)
    facts = GrantFacts()
    if trust.grants or trust.revoked:
        facts.add_copies(copies_of({*trust.grants, *trust.revoked}))
        facts.add_copies(places.view_if_any.grants if places.view_if_any else ())
        try:
            facts.add_logs(places.store)
        except KeyturnError as error:
            warn(f"the runs are unknown: {error}")
    listed = list_grants(trust, facts, datetime.now(UTC))
    if output is Format.JSON:
        say_json([_as_json(grant) for grant in listed])
    elif listed:
        _say_grants(listed)
    else:
        note(f"There are no grants in {places.vault.address}.")


def _say_grants(listed: list["ListedGrant"]) -> None:
    rows = ([_as_json(grant)[name] for name in _COLUMNS] for grant in listed)
    cells = [["-" if cell is None else cell for cell in row] for row in rows]
    say_table([list(_COLUMNS.values()), *cells])
    for each in listed:
        constraints = each.terms.grant.constraints if each.terms and each.status == "on" else {}
        for name, pattern in constraints.items():
            say(f'{each.grant_id}: {name} must match "{pattern}"')
        if warning := _quorum_warning(each):
            say(f"{each.grant_id}: {warning}")
    if any(each.terms is None and each.status == "on" for each in listed):
        note("A grant from another machine shows its terms once it has reached your agent.")


def _quorum_warning(listed: "ListedGrant") -> str | None:
    if not (listed.terms and listed.keys_missing):
        return None
    return (
        f"it runs nothing by itself. The quorum for {listed.terms.tier} needs "
        f"{listed.keys_missing} more of your keys to grant this template, or to approve each run."
    )


def _as_json(listed: "ListedGrant") -> dict[str, object]:
    terms = listed.terms.grant.model_dump() if listed.terms else {}
    shown = ("templateName", "level", "maxRuns", "expiresAt", "constraints", "approver", "signer")
    return {
        "grantId": listed.grant_id,
        "status": listed.status,
        "runsUsed": listed.runs_used,
        "runsLeft": listed.runs_left,
        **{name: terms.get(name) for name in shown},
        "tier": listed.terms.tier if listed.terms else None,
        "warning": _quorum_warning(listed),
    }
