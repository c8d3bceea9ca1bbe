"""`keyturn policy`."""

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

app = group("Show and set the limits that hold whatever is signed.")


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
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    yes: YesOption = False,
    output: OutputOption = Format.TEXT,
) -> None:
    """Change the policy. What you do not name stays as it is."""
    from keyturn.cli.customer import confirmation
    from keyturn.customer.policy_changes import PolicyChange
    from keyturn.customer.trust_changes import read_policy_fields, write_policy
    from keyturn.protocol.policy import Policy

    change = PolicyChange.from_flags(quorum or (), max_tier)
    places = Places(profile, vault, store)
    stored = read_policy_fields(places.vault)
    changed = change.apply(stored)
    policy = Policy.from_value(changed)
    with reporting(output) as fields:
        before = _rows(Policy.from_value(stored))
        rows = ((label, before[label], after) for label, after in _rows(policy).items())
        say_table([("", "NOW", "AFTER"), *rows])
        warnings = _warnings(places, policy)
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
    from keyturn.rules.advice import quorum_warnings

    return list(quorum_warnings(policy, len(settings.trust_in(places.vault).pinned)))


def _rows(policy: "Policy") -> dict[str, str]:
    from keyturn.protocol.request import TIERS

    return {
        "Paused": "yes" if policy.paused else "no",
        "Highest tier": policy.max_tier,
        **{f"Keys for {tier}": str(policy.quorum_for(tier)) for tier in TIERS},
    }


def _as_json(policy: "Policy") -> dict[str, object]:
    from keyturn.protocol.request import TIERS

    quorum = {tier: policy.quorum_for(tier) for tier in TIERS}
    return {**policy.model_dump(), "quorum": quorum}
