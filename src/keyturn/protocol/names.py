"""Where things are in the store (sections 4 and 5) and below the vault's `trust/` (section 6)."""

import re

PINS = "pins/"
GRANTS = "grants/"
REVOKED = "revoked/"
POLICY = "policy"

LOGS = "log/"
OUTPUT = "output/"
WORKERS = "workers/"
CHECKPOINTS = "checkpoints/"


def log_folder(fingerprint: str) -> str:
    return f"{LOGS}{fingerprint.removeprefix('sha256:')}/"


def log_entry(fingerprint: str, seq: int) -> str:
    return f"{log_folder(fingerprint)}{seq:012d}.json"


def entry_seq(name: str) -> int | None:
    """The seq in a log entry's name, or None for any other name."""
    match = re.fullmatch(LOGS + r"[0-9a-f]{64}/([0-9]{12})\.json", name)
    return int(match[1]) if match else None


def checkpoint(fingerprint: str) -> str:
    return CHECKPOINTS + fingerprint.removeprefix("sha256:")


def output_folder(cmd_id: str) -> str:
    return f"{OUTPUT}{cmd_id}/"


def review_file(cmd_id: str, output_sha256: str) -> str:
    """The two payloads, joined, for the customer to read."""
    return output_folder(cmd_id) + output_sha256
