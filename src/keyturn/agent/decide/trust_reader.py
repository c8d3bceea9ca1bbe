"""Reading the customer's vault for the rules, and reading it again before anything is done."""

from collections.abc import Callable, Collection, Iterable, Set

from keyturn.agent.clock import Clock
from keyturn.agent.decide.trust_entries import TrustEntries
from keyturn.agent.log.chain import Log
from keyturn.protocol.envelope import Signed
from keyturn.protocol.request import Tier
from keyturn.protocol.statements import Consent, PreApproval
from keyturn.rules.decide import Ruling, Waiting
from keyturn.rules.situation import Situation
from keyturn.rules.trust import Trust, read_trust

_FRESH_SECONDS = 1.0


def ids_behind(cmd_id: str, basis: Iterable[Signed[Consent]]) -> set[str]:
    """Return the ids whose vault entries an act rests on: the command's, and its grants'."""
    statements = (consent.statement for consent in basis)
    return {cmd_id, *(each.grant_id for each in statements if isinstance(each, PreApproval))}


class TrustReader:
    """Gives the rules their `Situation`. Any method may raise VaultUnavailable."""

    def __init__(
        self,
        copy: TrustEntries,
        log: Log,
        clock: Clock,
        tiers: frozenset[Tier],
        network_problem: Callable[[], str | None],
    ) -> None:
        self.trust: Trust | None = None
        """The last reading, or None if it failed. It stays the same object until it changes."""
        self._copy = copy
        self._log = log
        self._clock = clock
        self._tiers = tiers
        self._network_problem = network_problem
        self._parsed_entries: dict[str, bytes] = {}
        self._parsed = read_trust({})
        self._read_at = float("-inf")
        self._log_length_when_read = -1

    def read_for_cycle(
        self, needed: Collection[str], changed: Iterable[str], watched: Set[str]
    ) -> None:
        """Read the vault as a cycle begins. `TrustEntries.read_for_cycle` explains the ids."""
        self.trust = None
        self._copy.read_for_cycle(needed, changed, watched)
        self._note_reading()

    def cached(self) -> Situation:
        """Return the situation by the last reading, which is for verdicts and not for acts."""
        return Situation(
            install_id=self._log.install_id,
            appliance_id=self._log.appliance_id,
            history=self._log.history,
            trust=self.trust or self._read(()),
            tiers=self._tiers,
            now=self._clock.now(),
            can_enforce_network=self._network_problem() is None,
        )

    def for_action(self, ids: Collection[str]) -> Situation:
        """Return a situation in which to act on these cmdIds and grantIds.

        The pins, the policy and these ids' entries were read within the last second, and after
        the log's last entry was written.
        """
        is_fresh = (
            self.trust is not None
            and self._clock.monotonic() - self._read_at <= _FRESH_SECONDS
            and self._log_length_when_read == self._log.length
            and self._copy.were_just_read(ids)
        )
        if not is_fresh:
            self._read(ids)
        return self.cached()

    def confirm(
        self, cmd_id: str, expected: Ruling, judge: Callable[[Situation], Ruling | Waiting | None]
    ) -> tuple[Ruling, Situation] | None:
        """Judge again for action, and return the ruling if there still is one."""
        ids = ids_behind(cmd_id, expected.basis)
        while True:
            situation = self.for_action(ids)
            ruling = judge(situation)
            if not isinstance(ruling, Ruling):
                return None
            if ids_behind(cmd_id, ruling.basis) <= ids:
                return ruling, situation
            # It now rests on another grant, whose entries must be as fresh.
            ids |= ids_behind(cmd_id, ruling.basis)

    def _read(self, ids: Collection[str]) -> Trust:
        self.trust = None
        self._copy.read(ids)
        return self._note_reading()

    def _note_reading(self) -> Trust:
        if self._copy.entries != self._parsed_entries:
            self._parsed_entries = self._copy.entries
            self._parsed = read_trust(self._parsed_entries)
        self.trust = self._parsed
        self._read_at = self._clock.monotonic()
        self._log_length_when_read = self._log.length
        return self.trust
