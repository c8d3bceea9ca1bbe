"""Reading the entries of `trust/` at a cost that does not grow with the vault.

A short `trust/` is read whole every time. Of a long one, each reading fetches the pins, the policy
and the entries about the ids that the caller needs. What is known of the other ids is older, and
is brought up to date a little in each interval. It may explain a wait, and never allows an act.
"""

import heapq
from collections.abc import Collection, Iterable, Iterator, Set
from dataclasses import dataclass

from keyturn.agent.clock import Clock
from keyturn.protocol import names
from keyturn.protocol.model import is_id
from keyturn.vault import Vault, VaultUnavailable

# How often a long `trust/` is looked at again, in case the customer has pruned it.
_TRY_WHOLE_SECONDS = 600


@dataclass
class _Watch:
    since: float
    read_at: float


class TrustEntries:
    """The agent's copy of `trust/`. An id is a cmdId or a grantId."""

    def __init__(self, vault: Vault, clock: Clock, interval: float) -> None:
        self.entries: dict[str, bytes] = {}
        self._vault = vault
        self._clock = clock
        self._interval = interval
        self._all_was_just_read = False
        self._ids_just_read: set[str] = set()
        self._try_whole_at = float("-inf")
        self._refresh_at = float("-inf")
        self._watches: dict[str, _Watch] = {}
        self._grant_pages: Iterator[dict[str, bytes]] | None = None
        self._grants_not_listed_again: set[str] = set()
        self._has_listed_grants = False

    def were_just_read(self, ids: Iterable[str]) -> bool:
        """Say whether the latest reading fetched the entries about all of these ids."""
        return self._all_was_just_read or self._ids_just_read.issuperset(ids)

    def read(self, needed: Collection[str]) -> None:
        """Fetch the pins, the policy and the entries about these ids. Raises VaultUnavailable."""
        if not self._read_whole():
            self._read_ids([*needed])

    def read_for_cycle(
        self, needed: Collection[str], changed: Iterable[str], watched: Set[str]
    ) -> None:
        """Like `read`, and use the same calls to learn about other ids too.

        `changed` are the commands with news, which the cycle may act on. `watched` are all the ids
        that any verdict rests on, and a few of them are read again in each interval.
        """
        if self._read_whole():
            self._watches = {}
            return
        now = self._clock.monotonic()
        refresh_is_due = now >= self._refresh_at
        if refresh_is_due:
            # A little early, so that the cycle that comes one interval later is not too soon.
            self._refresh_at = now + 0.9 * self._interval
            self._list_more_grants()
            self._stop_watching_all_but(watched | self._switched_on())
        new = watched - self._watches.keys()
        self._watches |= {id_: _Watch(since=now, read_at=now - self._interval) for id_ in new}
        # Until its entry has been looked for, a grant would count as not switched on.
        unknown_grants = [id_ for id_ in new - self._switched_on() if id_.startswith("grant-")]
        optional = [*changed, *(self._most_overdue(now) if refresh_is_due else ())]
        # Or commands that run for hours could fill the call, and nothing else would be read.
        least_room = self._vault.entries_per_call // 2 if refresh_is_due else 0
        self._read_ids([*needed, *sorted(unknown_grants)], optional, least_room)

    def _read_whole(self) -> bool:
        """Read all of `trust/` if it is short, and say whether it was."""
        self._all_was_just_read = False
        self._ids_just_read = set()
        now = self._clock.monotonic()
        if now < self._try_whole_at:
            return False
        whole = self._vault.read_trust_if_short()
        if whole is None:
            self._try_whole_at = now + _TRY_WHOLE_SECONDS
            return False
        self.entries = whole
        self._all_was_just_read = True
        self._has_listed_grants = False
        return True

    def _read_ids(
        self, needed: list[str], optional: Iterable[str] = (), least_room: int = 0
    ) -> None:
        """Fetch the needed ids' entries, and optional ones' as far as that takes no more calls.

        If that leaves room for fewer than `least_room` optional entries, make one more call.
        """
        ids = dict.fromkeys(needed)
        wanted = [names.POLICY, names.QUESTIONS]
        wanted += [name for id_ in ids for name in _names_about(id_)]
        room = -len(wanted) % self._vault.entries_per_call
        if room < least_room:
            room += self._vault.entries_per_call
        for id_ in optional:
            about = _names_about(id_)
            if len(about) > room:
                break
            if id_ not in ids:
                ids[id_] = None
                wanted += about
                room -= len(about)
        try:
            pins: dict[str, bytes] = {}
            for page in self._vault.list_trust(names.PINS):
                pins |= page
            found = self._vault.read_entries(wanted)
        except VaultUnavailable:
            self._try_whole_at = float("-inf")  # It may have been emptied.
            raise
        old_pins = [name for name in self.entries if name.startswith(names.PINS)]
        self._replace([*old_pins, *wanted], pins | found)
        self._ids_just_read = set(ids)
        now = self._clock.monotonic()
        for id_ in ids.keys() & self._watches.keys():
            self._watches[id_].read_at = now

    def _most_overdue(self, now: float) -> list[str]:
        """Choose the ids to read again. An entry is likeliest to change while its id is new."""

        def priority(id_: str) -> tuple[float, str]:
            watch = self._watches[id_]
            return (now - watch.read_at) / (now - watch.since + self._interval), id_

        return heapq.nlargest(self._vault.entries_per_call, self._watches, key=priority)

    def _list_more_grants(self) -> None:
        """Read the next page of `grants/`, or all pages the first time."""
        while not self._read_page_of_grants() and not self._has_listed_grants:
            pass

    def _read_page_of_grants(self) -> bool:
        """Read one page, and say whether the listing has ended."""
        pages = self._grant_pages
        if pages is None:
            pages = self._vault.list_trust(names.GRANTS)
            self._grants_not_listed_again = {names.GRANTS + id_ for id_ in self._switched_on()}
        self._grant_pages = None  # A listing that fails begins again.
        page = next(pages, None)
        if page is None:
            self._replace(self._grants_not_listed_again, {})
            self._has_listed_grants = True
            return True
        self._grant_pages = pages
        self._grants_not_listed_again -= page.keys()
        self._replace((), page)
        return False

    def _stop_watching_all_but(self, kept: Set[str]) -> None:
        now = self._clock.monotonic()
        self._watches = {id_: watch for id_, watch in self._watches.items() if id_ in kept}
        for id_ in self._switched_on() - self._watches.keys():
            self._watches[id_] = _Watch(since=now, read_at=now - self._interval)
        revoked = [name for name in self.entries if name.startswith(names.REVOKED)]
        self._replace([n for n in revoked if n.removeprefix(names.REVOKED) not in kept], {})

    def _switched_on(self) -> set[str]:
        grants = (name for name in self.entries if name.startswith(names.GRANTS))
        ids = (name.removeprefix(names.GRANTS) for name in grants)
        return {id_ for id_ in ids if is_id("grant", id_)}

    def _replace(self, removed: Iterable[str], added: dict[str, bytes]) -> None:
        # A new dict, so that the caller can compare it with the one that it had before.
        entries = dict(self.entries)
        for name in removed:
            entries.pop(name, None)
        self.entries = entries | added


def _names_about(id_: str) -> list[str]:
    if id_.startswith("grant-"):
        return [names.GRANTS + id_, names.REVOKED + id_]
    return [names.REVOKED + id_]
