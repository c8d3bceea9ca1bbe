"""Where things are in the store (sections 4 and 5) and below the vault's `trust/` (section 6)."""

import re

PINS = "pins/"
GRANTS = "grants/"
REVOKED = "revoked/"
POLICY = "policy"
QUESTIONS = "questions"

LOGS = "log/"
OUTPUT = "output/"
WORKERS = "workers/"
CHECKPOINTS = "checkpoints/"
VIEWS = "view/"


def log_folder(fingerprint: str) -> str:
    """Name the folder that holds the log of the appliance with this key."""
    return f"{LOGS}{fingerprint.removeprefix('sha256:')}/"


def log_entry(fingerprint: str, seq: int) -> str:
    """Name one entry of that log."""
    return f"{log_folder(fingerprint)}{seq:012d}.json"


def entry_seq(name: str) -> int | None:
    """Return the seq in a log entry's name, or None for any other name."""
    match = re.fullmatch(LOGS + r"[0-9a-f]{64}/([0-9]{12})\.json", name)
    return int(match[1]) if match else None


def checkpoint(fingerprint: str) -> str:
    """Name the checkpoint of that log."""
    return CHECKPOINTS + fingerprint.removeprefix("sha256:")


def view(fingerprint: str) -> str:
    """Name the view of the appliance with this key."""
    return VIEWS + fingerprint.removeprefix("sha256:")


def output_folder(cmd_id: str) -> str:
    """Name the folder that holds all of a command's output."""
    return f"{OUTPUT}{cmd_id}/"


def review_file(cmd_id: str, output_sha256: str) -> str:
    """Name the file that holds the two payloads, joined, for the customer to read."""
    return output_folder(cmd_id) + output_sha256


def run_note(cmd_id: str, output_sha256: str) -> str:
    """Name the note that says where that run connected, and what was masked."""
    return review_file(cmd_id, output_sha256) + ".note"
