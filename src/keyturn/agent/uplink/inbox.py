"""The commands that the control plane offers, kept within a bound whatever it sends.

A *listing* is the run of replies that follows a poll from cursor 0. It brings every open command.
"""

import threading
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from keyturn.protocol import limits
from keyturn.protocol.envelope import Signed
from keyturn.protocol.statements import Consent, LogStatement, PreApproval
from keyturn.rules.offer import Offer

INBOX_BYTES = 32 * limits.MIB
# What a parsed consent takes beyond its payload.
_CONSENT_OVERHEAD = 2 * limits.KIB


@dataclass(frozen=True)
class InboxSnapshot:
    """The inbox at one instant."""

    offers: Mapping[str, Offer]
    """By cmdId, oldest first."""
    changed: tuple[str, ...]
    """The cmdIds whose offers have come, changed or gone since the last snapshot."""
    can_wait: tuple[str, ...]
    """Likewise, for offers that a listing brought with no decision of the customer's."""
    wanting_output: tuple[Offer, ...]
    grants: tuple[PreApproval, ...]
    """Every grant that comes with an offer."""
    mirrored_statements: tuple[Signed[LogStatement], ...]
    """Of our statements that the control plane has sent back, the highest and the latest."""
    listing_ended_or_failed: bool
    """Whether the control plane has had its chance to show every open command."""
    version: int


class Inbox:
    """The poller's thread puts offers in, and the decide thread takes snapshots."""

    def __init__(self) -> None:
        self.version = 0
        """Goes up with every change that a cycle should see."""
        self.overflowed = False
        """Whether an offer was evicted for lack of room since the last listing began."""
        self._lock = threading.Lock()
        self._listing_ended_or_failed = False
        self._not_yet_listed_again: set[str] = set()
        self._offers: dict[str, Offer] = {}
        self._in_snapshot: Collection[str] = ()
        self._changes: dict[str, bool] = {}
        """For each cmdId that the next snapshot must name, whether its judging can wait."""
        self._mirrored_statements: tuple[Signed[LogStatement], ...] = ()
        self._bytes = 0
        # One grant comes with every command of its template, and is kept and counted once.
        self._consents: dict[str, Signed[Consent]] = {}
        self._consent_uses: Counter[str] = Counter()

    def __len__(self) -> int:
        return len(self._offers)

    def snapshot(self) -> InboxSnapshot:
        """Copy the inbox, for one cycle to work from. Each change is in one snapshot only."""
        with self._lock:
            changes = self._changes
            self._changes = {}
            statements = (consent.statement for consent in self._consents.values())
            offers = dict(self._offers)
            self._in_snapshot = offers.keys()
            return InboxSnapshot(
                offers=offers,
                changed=tuple(cmd_id for cmd_id, can_wait in changes.items() if not can_wait),
                can_wait=tuple(cmd_id for cmd_id, can_wait in changes.items() if can_wait),
                wanting_output=tuple(offer for offer in self._offers.values() if offer.want_output),
                grants=tuple(each for each in statements if isinstance(each, PreApproval)),
                mirrored_statements=self._mirrored_statements,
                listing_ended_or_failed=self._listing_ended_or_failed,
                version=self.version,
            )

    @property
    def awaits_first_listing(self) -> bool:
        """Whether the first listing has neither ended nor failed yet."""
        return not self._listing_ended_or_failed

    def current(self, cmd_id: str) -> Offer | None:
        """Return the command's newest offer, which may be newer than a snapshot's."""
        return self._offers.get(cmd_id)

    def offers(self) -> list[Offer]:
        """List the newest offers, oldest first. Unlike `snapshot`, this uses up no change."""
        with self._lock:
            return list(self._offers.values())

    def note_mirrored(self, last: Signed[LogStatement]) -> None:
        """Keep the statement that the control plane says is its newest of ours.

        Call it before `add`, so that no cycle has a reply's offers without its proof of a rollback.
        """
        with self._lock:
            highest = max((*self._mirrored_statements, last), key=lambda each: each.statement.seq)
            self._mirrored_statements = (last,) if highest == last else (highest, last)

    def begin_listing(self) -> None:
        """Expect every open command to be offered again."""
        self._not_yet_listed_again = set(self._offers)
        self.overflowed = False

    def add(self, offers: Iterable[Offer], *, in_bulk: bool = False) -> None:
        """Put each offer in the place of any earlier one. A closed offer only removes that.

        `in_bulk` says that they are one of several full pages.
        """
        # Offers are parsed as they are drawn, so the lock is not held across the loop.
        for offer in offers:
            self._not_yet_listed_again.discard(offer.cmd_id)
            self._put(offer, can_wait=in_bulk and not _has_decision(offer))

    def end_listing(self) -> None:
        """Forget the offers that the listing did not bring again."""
        while self._not_yet_listed_again:
            self._put(Offer(self._not_yet_listed_again.pop(), None, closed=True))
        self.stop_waiting_for_listing()

    def stop_waiting_for_listing(self) -> None:
        """Note that the first listing has ended, or that a poll has failed."""
        with self._lock:
            if not self._listing_ended_or_failed:
                self._listing_ended_or_failed = True
                self.version += 1

    def _put(self, offer: Offer, *, can_wait: bool = False) -> None:
        with self._lock:
            earlier = self._offers.get(offer.cmd_id)
            if offer == earlier or (offer.closed and earlier is None):
                return
            self.version += 1
            if earlier:
                self._remove(earlier)
            if not offer.closed:
                self._insert(offer)
                self._changes[offer.cmd_id] = can_wait
            while len(self._offers) > limits.OPEN_COMMANDS or self._bytes > INBOX_BYTES:
                self._remove(self._next_to_evict())
                self.overflowed = True

    def _next_to_evict(self) -> Offer:
        """Choose the oldest offer that asks for nothing yet, or failing that the oldest."""
        for offer in self._offers.values():
            if not (offer.cancel or offer.want_output or any(offer.consents)):
                return offer
        return next(iter(self._offers.values()))

    def _insert(self, offer: Offer) -> None:
        shared = tuple(consent and self._share(consent) for consent in offer.consents)
        self._offers[offer.cmd_id] = replace(offer, consents=shared)
        self._bytes += _request_size(offer)

    def _share(self, consent: Signed[Consent]) -> Signed[Consent]:
        self._consent_uses[consent.digest] += 1
        if consent.digest not in self._consents:
            self._consents[consent.digest] = consent
            self._bytes += _consent_size(consent)
        return self._consents[consent.digest]

    def _remove(self, offer: Offer) -> None:
        del self._offers[offer.cmd_id]
        # No cycle need hear of an offer that came and went, so a flood cannot fill `_changes`.
        if offer.cmd_id in self._in_snapshot:
            self._changes[offer.cmd_id] = False
        else:
            self._changes.pop(offer.cmd_id, None)
        self._bytes -= _request_size(offer)
        for consent in filter(None, offer.consents):
            self._consent_uses[consent.digest] -= 1
            if not self._consent_uses[consent.digest]:
                del self._consent_uses[consent.digest]
                del self._consents[consent.digest]
                self._bytes -= _consent_size(consent)


def _has_decision(offer: Offer) -> bool:
    statements = (consent.statement for consent in offer.consents if consent)
    return any(not isinstance(statement, PreApproval) for statement in statements)


def _request_size(offer: Offer) -> int:
    return len(offer.request.raw) if offer.request else 0


def _consent_size(consent: Signed[Consent]) -> int:
    return len(consent.envelope.payload) + _CONSENT_OVERHEAD
