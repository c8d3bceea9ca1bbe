"""Every limit of the protocol. docs/protocol.md lists them."""

from datetime import timedelta

KIB = 1024
MIB = 1024 * KIB

REQUEST_BYTES = 256 * KIB
VALUE_BYTES = 32 * KIB
VARIABLES = 64
TIMEOUT_SECONDS = 86_400
APPROVAL_WINDOW = timedelta(days=30)
CLOCK_SKEW = timedelta(minutes=5)
QUORUM = 16

# The terms that the command line and the page offer (docs/customer.md). An agent takes any.
USUAL_GRANT_RUNS, GRANT_RUNS = 100, 1_000_000
USUAL_GRANT_DAYS, GRANT_DAYS = 90, 3650

CONSENT_BYTES = 16 * KIB
# An approval copies a consent's text and adds a digest for each of its basis.
STATEMENT_BYTES = 32 * KIB
# Room for the largest request and a full quorum of the largest consents, in base64.
ENTRY_BYTES = 1 * MIB
RECORD_BYTES = 16 * MIB
URL_CHARACTERS = 8 * KIB
PAYLOADS_BYTES = 32 * KIB
VAULT_ENTRY_BYTES = 16 * KIB
RUN_NOTE_BYTES = 512 * KIB

VIEW_BYTES = 1 * MIB
# Of those that await approval, and again of those in the log.
VIEW_COMMANDS = 200
QUESTIONS = 16

OPEN_COMMANDS = 1000
ITEM_CONSENTS = 100
REPLY_ITEMS = 100
# A poll's reply, and any body that an agent posts.
MESSAGE_BYTES = 32 * MIB
JSON_VALUES = 1_000_000

# A pattern's program size times a value's length: RE2's worst case, a few seconds. It bounds one
# constraint, and all of a request's patterns together.
MATCH_STEPS = 2**28
# Tighter for a new request, which needs no consent to cost the agent time. The difference is room
# for another version of RE2 to count a logged request differently.
NEW_REQUEST_STEPS = 2**25
# In one pattern. RE2's time to compile grows with their square, to minutes for 3 KiB of `a{0,999}`.
OPTIONAL_REPEATS = 4096

DESTINATIONS = 256  # In one tier's network list.

# The customer's patterns for redaction. Each is one more pass over all output.
REDACT_PATTERNS = 16
REDACT_PATTERN_BYTES = 1 * KIB
# RE2's program size, which is the most steps that a search takes for each byte.
REDACT_PATTERN_PROGRAM = 4096

HEARTBEAT_SECONDS = 5
SILENCE_SECONDS = 20
