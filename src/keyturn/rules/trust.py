"""What the customer trusts, by one reading of the vault's `trust/`."""

from collections.abc import Mapping
from dataclasses import dataclass

from keyturn.protocol import names
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.keys import PublicKey
from keyturn.protocol.model import is_id
from keyturn.protocol.pins import read_pin
from keyturn.protocol.policy import Policy, read_policy
from keyturn.protocol.questions import Question, read_questions
from keyturn.protocol.request import Tier
from keyturn.text import decode


@dataclass(frozen=True)
class Trust:
    """The pinned keys, the grants that are switched on, the revocations and the policy."""

    pins: Mapping[str, PublicKey]
    """The valid Ed25519 keys, by the name of their entry."""
    pinned: frozenset[str]
    """The fingerprints of `pins`."""
    grants: Mapping[str, str]
    """The digest that each grant's entry holds, by grantId."""
    revoked: frozenset[str]
    """The cmdIds and grantIds that are revoked."""
    policy: Policy | None
    """None if it is unreadable."""
    problems: Mapping[str, str]
    """What is wrong with each entry that could not be used."""
    questions: tuple[Question, ...]
    """For the view. No rule looks at them."""

    def switched_on(self) -> list[str]:
        """List the ids of the grants that have an entry and are not revoked."""
        return sorted(self.grants.keys() - self.revoked)

    def quorum(self, tier: Tier) -> int | None:
        """Return how many keys must consent for this tier, or None if the policy is unreadable."""
        return self.policy.quorum_for(tier) if self.policy else None


def read_trust(entries: Mapping[str, bytes]) -> Trust:
    """Parse the entries below `trust/`, which have names such as `pins/ops`.

    An entry that cannot be used allows nothing, and is listed in `problems`.
    """
    pins = {}
    problems = {}
    for name, value in sorted(_below(names.PINS, entries).items()):
        try:
            # A pin's name goes to the control plane in JSON.
            if name != name.encode(errors="replace").decode():
                raise Malformed("its name is not UTF-8 text: rename it")
            pins[name] = read_pin(value)
        except Malformed as error:
            problems[names.PINS + name] = str(error)
    try:
        policy = read_policy(entries.get(names.POLICY))
    except Malformed as error:
        policy = None
        problems[names.POLICY] = str(error)
    grants = {
        name: _without_white_space(value)
        for name, value in _below(names.GRANTS, entries).items()
        if is_id("grant", name)
    }
    return Trust(
        pins=pins,
        pinned=frozenset(key.fingerprint for key in pins.values()),
        grants=grants,
        revoked=frozenset(_below(names.REVOKED, entries)),
        policy=policy,
        problems=problems,
        questions=read_questions(entries.get(names.QUESTIONS, b"")),
    )


def _below(folder: str, entries: Mapping[str, bytes]) -> dict[str, bytes]:
    return {
        name.removeprefix(folder): value
        for name, value in entries.items()
        if name.startswith(folder)
    }


def _without_white_space(value: bytes) -> str:
    try:
        return "".join(decode(value).split())
    except UnicodeDecodeError:
        return ""
