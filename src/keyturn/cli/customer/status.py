"""`keyturn status`."""

from typing import TYPE_CHECKING

from keyturn.cli.console import Format, OutputOption, say, say_json, say_table
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.settings import ProfileOption, StoreOption, VaultOption

if TYPE_CHECKING:
    from collections.abc import Iterator

    from keyturn.customer.status import Status
    from keyturn.protocol.request import Tier
    from keyturn.protocol.view import View


def status(
    vault: VaultOption = None,
    store: StoreOption = None,
    profile: ProfileOption = None,
    output: OutputOption = Format.TEXT,
) -> None:
    """Show whether your agent is alive, whom it obeys, and what its commands get."""
    from keyturn.customer.status import read_status

    places = Places(profile, vault, store)
    found = read_status(places.vault, places.store, places.view)
    if output is Format.JSON:
        say_json(_as_json(found, places))
        return
    say_table(_rows(found, places))
    for warning in found.warnings:
        say(f"warning: {warning}")


def _rows(found: "Status", places: Places) -> "Iterator[tuple[str, object]]":
    from keyturn.cli.customer.access import redaction_in_words
    from keyturn.protocol.encoding import format_time
    from keyturn.protocol.request import TIERS

    view = found.view
    if view:
        state = "alive" if found.is_alive else "NOT known to be alive"
        yield "Agent", f"{state}; its last sign of life was at {format_time(view.written_at)}"
        yield "Version", view.version
        yield "Install", f"{view.install_id} ({view.appliance_id})"
        yield "Vendor", view.control_plane
    else:
        yield "Agent", "NOT known to be alive"
    yield "Vault", view.vault if view else places.vault.address
    yield "Store", places.store.address
    if found.trust and not (view and view.trust):
        yield "Note", "what follows is from the vault alone, and NOT confirmed by an agent"
    policy = found.trust.policy if found.trust else None
    yield "Paused", ("YES" if policy.paused else "no") if policy else "unknown"
    for pin in found.trust.pins if found.trust else ():
        yield "Pinned", f"{pin.name} ({pin.fingerprint})"
    for tier in TIERS:
        yield tier, "; ".join(_about_tier(found, tier))
    yield "Redaction", redaction_in_words(policy.redact) if policy else "unknown"
    if view:
        yield from _work_rows(view)


def _about_tier(found: "Status", tier: "Tier") -> "Iterator[str]":
    from keyturn.cli.customer.access import credentials_in_words, reach_in_words
    from keyturn.protocol.request import TIERS

    policy = found.trust.policy if found.trust else None
    if policy and TIERS.index(tier) > TIERS.index(policy.max_tier):
        yield "not allowed by your policy"
        return
    if policy:
        yield f"a quorum of {policy.quorum[tier]}"
    view = found.view
    access = view.tiers[tier] if view else None
    yield credentials_in_words(tier, access) if access else "credentials unknown"
    if policy and (access is None or access.allowed):
        yield f"connects {reach_in_words(policy.reach(tier), access)}"


def _work_rows(view: "View") -> "Iterator[tuple[str, object]]":
    from keyturn.customer.agent_view import waiting_for_a_person

    if view.confinement is None:
        yield "Confinement", "unknown: the runner has not answered"
    else:
        yield "Confinement", ", ".join(view.confinement) or "NONE"
    waiting = waiting_for_a_person(view)
    yield "Waiting for you", f"{len(waiting):,}, which `keyturn pending` lists" if waiting else 0
    for cmd_id in view.running:
        yield "Running", f"{view.name_of(cmd_id)} ({cmd_id})"
    for command in view.commands:
        if command.code == "paused" and command not in waiting:
            yield "Held by the pause", f"the {command.stage} of {command.name} ({command.cmd_id})"


def _as_json(found: "Status", places: Places) -> dict[str, object]:
    view = found.view
    reported = view.model_dump() if view else {}
    trust = found.trust.model_dump() if found.trust else {}
    policy = trust.get("policy") or {}
    running = [{"cmdId": id_, "name": view.name_of(id_)} for id_ in view.running] if view else []
    as_reported = ("version", "installId", "applianceId", "controlPlane", "tiers", "confinement")
    return {
        "alive": found.is_alive,
        "paused": policy.get("paused", False),
        "confirmed": found.is_alive and bool(view and view.trust),
        "warnings": found.warnings,
        "lastSeenAt": reported.get("writtenAt"),
        **{name: reported.get(name) for name in as_reported},
        "applianceKey": view.signer if view else None,
        "vault": view.vault if view else places.vault.address,
        "store": places.store.address,
        "pins": trust.get("pins", []),
        "maxTier": policy.get("maxTier"),
        "quorum": policy.get("quorum"),
        "network": policy.get("network"),
        "networkProblem": reported.get("networkProblem"),
        "redact": policy.get("redact"),
        "running": running,
    }
