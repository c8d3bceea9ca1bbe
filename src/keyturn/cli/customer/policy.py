"""`keyturn policy`."""

from collections.abc import Iterator
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from keyturn.cli.console import (
    Format,
    OutputOption,
    YesOption,
    confirm,
    group,
    say,
    say_json,
    say_table,
)
from keyturn.cli.customer import settings
from keyturn.cli.customer.outcome import reporting, say_where, warn_if_unused
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import ProfileOption, StoreOption, VaultOption, warn
from keyturn.errors import Refused

if TYPE_CHECKING:
    from keyturn.protocol.policy import Policy
    from keyturn.protocol.request import Tier

app = group("Show and set the limits that hold whatever is signed.")


class _Switch(StrEnum):
    ON = "on"
    OFF = "off"


@app.command("show")
def show_policy(
    vault: VaultOption = None, profile: ProfileOption = None, output: OutputOption = Format.TEXT
) -> None:
    """Show the policy in your vault."""
    from keyturn.customer.trust_changes import read_policy_fields
    from keyturn.protocol.policy import Policy

    places = Places(profile, vault)
    policy = Policy.from_value(read_policy_fields(places.vault))
    warnings = _warnings(places, policy)
    if output is Format.JSON:
        say_json({**_as_json(policy), "vault": places.vault.address, "warnings": warnings})
        return
    say(f"The policy in {places.vault.address}")
    say_table((f"  {label}", value) for label, value in _rows(policy).items())
    for warning in warnings:
        warn(warning)
    warn_if_unused(places.vault)


@app.command("set")
def set_policy(
    quorum: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TIER=N",
            help="How many keys must consent. The tiers above it are raised to as many.",
        ),
    ] = None,
    max_tier: Annotated[
        str | None, typer.Option(metavar="TIER", help="The highest tier that may run.")
    ] = None,
    network: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TIER=DEST,DEST",
            help="Where the tier's commands can connect: each DEST as NAME:PORT, *.NAME:PORT or "
            "ADDRESS/BITS:PORT, or none, or any. Once one tier is named, a tier that is not "
            "reaches nothing.",
        ),
    ] = None,
    redact: Annotated[
        _Switch | None,
        typer.Option(
            case_sensitive=False,
            help="Mask secrets in output before it is stored. off also removes your patterns.",
        ),
    ] = None,
    redact_pattern: Annotated[
        list[str] | None,
        typer.Option(metavar="RE2", help="Switch redaction on, and add a pattern to mask."),
    ] = None,
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    yes: YesOption = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Change the policy. What you do not name stays as it is."""
    from keyturn.cli.customer import confirmation
    from keyturn.customer.policy_changes import PolicyChange
    from keyturn.customer.trust_changes import check_policy_fits, read_policy_fields, write_policy
    from keyturn.protocol.policy import Policy

    redaction_is_on = None if redact is None else redact is _Switch.ON
    change = PolicyChange.from_flags(
        quorum or (), max_tier, network or (), redaction_is_on, redact_pattern or ()
    )
    places = Places(profile, vault, store)
    stored = read_policy_fields(places.vault)
    changed = change.apply(stored)
    check_policy_fits(places.vault, changed)
    policy = Policy.from_value(changed)
    with reporting(output) as fields:
        before = _rows(Policy.from_value(stored))
        rows = ((label, before[label], after) for label, after in _rows(policy).items())
        say_table([("", "NOW", "AFTER"), *rows])
        warnings = [*_warnings(places, policy), *_about_the_agent(places, changed, policy)]
        for warning in warnings:
            warn(warning)
        confirm(f"Write this policy to {places.vault.address}?", yes=yes)
        # A pause that came while the question stood must not be undone.
        if read_policy_fields(places.vault) != stored:
            raise Refused("someone has changed the policy meanwhile, so it is left. Try again.")
        write_policy(places.vault, changed)
        fields |= {**_as_json(policy), "warnings": warnings}
        fields |= say_where(places.vault, f"Wrote the policy to {places.vault.address}")
        confirmation.report(places, fields, confirmation.new_policy(policy))


def _warnings(places: Places, policy: "Policy") -> list[str]:
    from keyturn.rules.advice import policy_warnings

    return list(policy_warnings(policy, len(settings.trust_in(places.vault).pinned)))


def _about_the_agent(places: Places, fields: dict[str, object], policy: "Policy") -> Iterator[str]:
    """Yield a warning if the agent could not read this policy, or could not enforce it."""
    from keyturn.rules.advice import unenforceable_warning

    view = places.view_if_any
    known = view.policy_fields if view else ()
    if new := [name for name in ("network", "redact") if name in fields and name not in known]:
        evidence = "yours is one" if view else "no status in your store shows that yours is newer"
        yield (
            f"an older agent cannot read a policy with {' or '.join(new)}, and then runs and "
            f"releases nothing; {evidence}. Upgrade it first."
        )
    elif view and (warning := unenforceable_warning(policy, view.network_problem)):
        yield warning


def _rows(policy: "Policy") -> dict[str, str]:
    from keyturn.cli.customer.access import redaction_in_words
    from keyturn.protocol.policy import ANYWHERE
    from keyturn.protocol.request import TIERS
    from keyturn.rules.advice import policy_in_force

    def listed(tier: "Tier") -> str:
        reach = policy.reach(tier)
        return "anywhere" if reach == ANYWHERE else ", ".join(reach) or "none"

    return {
        "Paused": "yes" if policy.paused else "no",
        "Highest tier": policy.max_tier,
        **{f"Keys for {tier}": str(policy.quorum_for(tier)) for tier in TIERS},
        **{f"Network for {tier}": listed(tier) for tier in TIERS},
        "Redaction": redaction_in_words(policy_in_force(policy).redact),
    }


def _as_json(policy: "Policy") -> dict[str, object]:
    from keyturn.rules.advice import policy_in_force

    return policy_in_force(policy).model_dump()
