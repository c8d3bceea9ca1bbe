"""Each parser, with what reads its value next. Any error but its one refusal is a bug."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePosixPath

from keyturn.agent.identity import read_identity
from keyturn.agent.uplink.control_plane import read_reply
from keyturn.audit import verify_bytes
from keyturn.audit.states import claimed_type
from keyturn.errors import BadInput
from keyturn.ops.importing.conversion import convert
from keyturn.ops.importing.sources import SourceFile
from keyturn.protocol import wire
from keyturn.protocol.encoding import Malformed
from keyturn.protocol.envelope import Envelope, open_consent
from keyturn.protocol.log import Entry, open_entry
from keyturn.protocol.output import read_payloads
from keyturn.protocol.patterns import check_redaction_pattern
from keyturn.protocol.pins import read_pin
from keyturn.protocol.policy import read_policy
from keyturn.protocol.request import TIERS, read_request
from keyturn.protocol.statements import LOG_TYPES
from keyturn.redaction.redactor import BLOCK_BYTES, MATCH_BYTES
from keyturn.rules.decide import decide_command, decide_release
from keyturn.rules.history import History
from keyturn.rules.offer import read_offer
from keyturn.rules.situation import Situation
from keyturn.rules.trust import read_trust
from tests.support import broker_targets
from tests.support import parser_samples as samples
from tests.support.parser_samples import APPLIANCE, CUSTOMER, ITEM, OUTPUT
from tests.support.parties import INSTALL, b64, canonical, digest_of, statement_of
from tests.support.redaction import CASES, redact, unmarked


@dataclass(frozen=True)
class Target:
    read: Callable
    samples: list
    """Bytes, or values that stand for their canonical JSON. The first is valid."""
    refusal: type | tuple = Malformed

    def seeds(self):
        return [each if isinstance(each, bytes) else canonical(each) for each in self.samples]

    def accepts(self, data):
        with suppress(self.refusal):
            return self.read(data) is not False
        return False


def history_of(length):
    history = History()
    for entry in APPLIANCE.entries[:length]:
        history.apply(open_entry(Entry.from_value(entry)))
    return history


UNDECIDED, UNRELEASED = history_of(1), history_of(3)


def decide(item, grant=samples.GRANT):
    """Put an item to the rules, before its command has run and after."""
    offer, switch = read_offer(item), digest_of(grant).encode()
    trust = read_trust({"pins/a": CUSTOMER.pem, f"grants/{samples.GRANT_ID}": switch})
    before, after = (
        Situation(INSTALL, APPLIANCE.id, history, trust, frozenset(TIERS), samples.NOW)
        for history in (UNDECIDED, UNRELEASED)
    )
    decide_command(offer, before)
    decide_release(
        after.history.awaiting_release(ITEM["cmdId"]), OUTPUT.release_sha256, offer.consents, after
    )


def envelope(data):
    assert open_consent(Envelope.from_json(data)).envelope.model_dump() in samples.CONSENTS, (
        "forged"
    )


def signed_consent(payload):
    consent = CUSTOMER.sign_bytes(payload)
    statement = open_consent(Envelope.from_value(consent)).statement
    assert statement.canonical() == payload
    decide(ITEM | {"consents": [consent]}, consent)


def request(data):
    assert read_request(data).command.canonical() == data
    decide(ITEM | {"request": b64(data)})


def payloads(data):
    assert read_payloads(data).joined() == data


def template(data):
    file = SourceFile("probe.sh", PurePosixPath("probe.sh"), lambda: data)
    convert(file, "ReadOnly", check_syntax=False).template.sha256()


def reply(data):
    for item in read_reply(data).items:
        with suppress(Malformed):
            decide(item)


def entry(data):
    logged = open_entry(Entry.from_json(data))
    history_of(logged.statement.seq).apply(logged)


def record(data):
    """There is no refusal: whatever the bytes, there is a report."""
    keys = {"appliance_key": APPLIANCE.fingerprint, "customer_keys": [CUSTOMER.fingerprint]}
    report = verify_bytes(data, cmd_id=None, strict=True, **keys)
    json.dumps(report.as_json())
    return report.ok


def signed_statement(payload):
    """Put it in place of the statement of its type, in a record and in the log."""
    statement = APPLIANCE.sign_bytes(payload)
    name = claimed_type(Entry.from_value(samples.APPROVAL | {"statement": statement}))
    seq = list(LOG_TYPES).index(name) if name in LOG_TYPES else 1
    entries = list(APPLIANCE.entries)
    entries[seq] = entries[seq] | {"statement": statement}
    try:
        record(canonical(samples.COMPLETED | {"entries": entries}))
    except Malformed as error:
        raise AssertionError("a record has no refusal") from error
    entry(canonical(entries[seq]))


def redaction(data):
    """There is no refusal. Each change is counted, and the edge of a block makes no difference."""
    options = {"patterns": ["CUST-[0-9]+"], "literals": [b"minted-1"]}
    output, counts = redact(data, **options)
    assert (output != data) == bool(counts)
    # The second half of this lies in the next block.
    padding = b"\n" * (BLOCK_BYTES - len(data) // 2)
    chunks = (padding, data[:7], data[7:], b"\n" * 3 * MATCH_BYTES)
    across, _ = redact(*chunks, **options)
    if len(data) < MATCH_BYTES:
        near, _ = redact(b"\n" + data + b"\n" * 3, **options)
        assert across.strip(b"\n") == near.strip(b"\n")


def redaction_pattern(data):
    pattern = data.decode(errors="surrogateescape")
    check_redaction_pattern(pattern)
    output, counts = redact(data, builtin=False, patterns=[pattern])
    assert (output != data) == bool(counts)


TARGETS = {
    "envelope": Target(envelope, samples.CONSENTS),
    "signed-consent": Target(signed_consent, [statement_of(each) for each in samples.CONSENTS]),
    "signed-statement": Target(
        signed_statement, [statement_of(each["statement"]) for each in APPLIANCE.entries[::-1]]
    ),
    "request": Target(request, [samples.REQUEST]),
    "payloads": Target(payloads, [OUTPUT.joined]),
    "pin": Target(read_pin, samples.PINS),
    "policy": Target(read_policy, [samples.POLICY]),
    "template": Target(template, [samples.TEMPLATE_FILE], BadInput),
    "poll": Target(lambda data: wire.Poll.from_json(data).to_json(), [samples.POLL]),
    "reply": Target(reply, [samples.REPLY]),
    "entry": Target(entry, [samples.APPROVAL, samples.INTEGRITY, samples.DISCLOSURE]),
    "record": Target(record, [samples.RECORD, samples.COMPLETED], ()),
    "identity": Target(lambda data: read_identity(data, "a vault"), [samples.IDENTITY], BadInput),
    "redaction": Target(redaction, [unmarked(case) for _, case in CASES], ()),
    "redaction-pattern": Target(redaction_pattern, [rb"CUST-[0-9]{8}", rb"(?i)^\w+|\pL.$"]),
    "socket-address": Target(broker_targets.socket_address, broker_targets.ADDRESSES, ValueError),
    "proxy-request": Target(broker_targets.proxy_request, broker_targets.REQUESTS, ValueError),
    "dns-query": Target(broker_targets.dns_query, broker_targets.QUERIES, ValueError),
}
