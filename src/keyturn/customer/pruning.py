"""Deleting from the vault the revocations and grants that the customer's own log has made final.

A vault has a limited size, and the agent reads a long one only in part. Whatever is in doubt stays.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from keyturn import files
from keyturn.customer import agent_identity
from keyturn.customer.log_summary import LogSummary, ReadLimit, summarise_logs
from keyturn.errors import KeyturnError, Refused
from keyturn.protocol import names
from keyturn.protocol.model import is_id
from keyturn.protocol.statements import PreApproval
from keyturn.rules.history import History
from keyturn.rules.trust import Trust, read_trust
from keyturn.store import Store
from keyturn.vault import Vault

# The limits on pruning that follows another command. A directory costs no call over a network.
_BRIEF_SECONDS = 10
_LOCAL_ENTRIES = 5000
_REMOTE_ENTRIES = 400
_LOCAL_DELETIONS = 5000
_REMOTE_DELETIONS = 15
# SSM allows about 3 writes a second, and an urgent revocation needs one of them.
_SSM_PAUSE_SECONDS = 0.4

# Not Completed: there the revocation is all that keeps back the hand-over.
_FINAL_STATES = ("CmdRejected", "OutputRejected")


def find_final(
    vault: Vault, store: Store, limit: ReadLimit, appliance_key: str | None = None
) -> list[str]:
    """Return the names below `trust/` that can go, in the order in which they must.

    `appliance_key` is the fingerprint of the agent that reads this vault, if the customer gave it.
    Raises if the store cannot be read, holds a damaged log, or is not that agent's.
    """
    trust = read_trust(vault.read_trust())
    if not trust.revoked and not trust.grants:
        return []
    logs = summarise_logs(store, limit)
    key = agent_identity.fingerprint(vault) or appliance_key
    own = [summary for summary in logs if key in (None, summary.log.first.signer)]
    if not own:
        raise Refused(
            f"{store.address} holds no log of the appliance {key}, so nothing was removed. "
            "Give your agent's store as --store."
        )
    final = [
        names.REVOKED + cmd_id
        for cmd_id in sorted(trust.revoked)
        if is_id("cmd", cmd_id) and _is_final(cmd_id, own, logs)
    ]
    for summary in logs:
        for digest, grant in summary.find_grants({*trust.grants, *trust.revoked}, limit).items():
            final += _final_entries_of(grant, digest, summary, trust)
    return list(dict.fromkeys(final))


def delete_each(vault: Vault, entries: Sequence[str]) -> Iterator[str]:
    """Delete the entries in order, and yield each once it is gone. A failure stops the rest."""
    for name in entries:
        if vault.address.startswith("ssm://"):
            time.sleep(_SSM_PAUSE_SECONDS)
        vault.delete_trust(name)
        yield name


def prune_briefly(vault: Vault, store: Store, written: str) -> None:
    """Prune for a few seconds at most, in silence, after a command has had its own effect.

    `written` is the id that the command has just written to the vault. Its entries stay.
    """
    deadline = time.monotonic() + _BRIEF_SECONDS
    entries = _LOCAL_ENTRIES if files.path_in_address(store.address) else _REMOTE_ENTRIES
    deletions = _LOCAL_DELETIONS if files.path_in_address(vault.address) else _REMOTE_DELETIONS
    # Reading leaves some of the time for deleting.
    limit = ReadLimit(entries, deadline - _BRIEF_SECONDS / 4)

    def prune() -> None:
        with suppress(KeyturnError):
            final = [name for name in find_final(vault, store, limit) if not name.endswith(written)]
            for _ in delete_each(vault, final[:deletions]):
                if time.monotonic() > deadline:
                    return

    # In a thread, so that a call which hangs can be left behind.
    thread = threading.Thread(target=prune, daemon=True)
    with suppress(KeyboardInterrupt):
        thread.start()
        thread.join(_BRIEF_SECONDS + 1)


def _is_final(cmd_id: str, own: Sequence[LogSummary], logs: Sequence[LogSummary]) -> bool:
    """Say whether each log that may be this vault's refuses the command, and no log differs.

    The vendor chooses a cmdId, and can use it again for another appliance. So one appliance's
    rejection says nothing about what another would run.
    """
    known = (summary.history.find(cmd_id) for summary in logs)
    if any(progress and progress.state not in _FINAL_STATES for progress in known):
        return False
    return all(summary.history.find(cmd_id) for summary in own)


def _final_entries_of(
    grant: PreApproval, digest: str, summary: LogSummary, trust: Trust
) -> Iterator[str]:
    """Yield a grant's switch and then its revocation, as far as each has no more use."""
    grant_id = grant.grant_id
    if trust.grants.get(grant_id, digest) != digest:
        return  # Other terms are switched on under this id, and they are unknown.
    ended = grant.expires_at <= summary.last_logged_at or _is_spent(grant, summary.history)
    # To delete a switch can allow nothing, so for that this machine's clock is enough.
    if grant_id in trust.grants and (ended or grant.expires_at <= datetime.now(UTC)):
        yield names.GRANTS + grant_id
    if grant_id in trust.revoked and ended:
        yield names.REVOKED + grant_id


def _is_spent(grant: PreApproval, history: History) -> bool:
    """Say whether a grant is used up, and no command still needs it for its start or its release.

    The history does not name each grant behind a command that is about to start, so any counts.
    """
    if history.runs[grant.grant_id] < grant.max_runs or history.executing:
        return False
    return not any(
        signed.statement.grant_id == grant.grant_id
        for progress in history.awaiting_under_grant.values()
        for signed in progress.release_grants
    )
