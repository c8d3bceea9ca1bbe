"""Asking the agent, through the vault, to show that it has read what was just written there."""

import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from keyturn import files
from keyturn.customer.agent_view import NoView, reread_view, why_not_alive
from keyturn.errors import Unavailable
from keyturn.protocol import names
from keyturn.protocol.questions import Question, read_questions, write_questions
from keyturn.protocol.view import Answer, View
from keyturn.store import Store
from keyturn.vault import Vault

LONGEST_WAIT_SECONDS = 30
# Two people who ask at once can overwrite each other's question, so it is looked for again.
_ASK_AGAIN_SECONDS = 2


class Reply(NamedTuple):
    """The agent's latest view, and its answer if that view has one."""

    view: View
    answer: Answer | None


def usual_wait(view: View) -> int:
    """Return how many seconds an agent that works may take to answer."""
    return min(2 * view.interval_seconds + 5, LONGEST_WAIT_SECONDS)


def is_too_slow(view: View, seconds: int) -> bool:
    """Say whether even an agent that works may leave a question unanswered for this long."""
    return view.interval_seconds >= seconds


def pause_between_reads(store: Store) -> None:
    """Sleep between two looks at the store. A remote one bills each, or starts a `kubectl`."""
    time.sleep(0.1 if files.path_in_address(store.address) else 0.5)


def wait_for_view(store: Store, view: View, seconds: float, until: Callable[[View], bool]) -> View:
    """Return the agent's view as soon as it meets a condition, or else as it is after `seconds`."""
    deadline = time.monotonic() + seconds
    with suppress(Unavailable):
        while not (until(view) or why_not_alive(view)) and time.monotonic() < deadline:
            pause_between_reads(store)
            view = reread_view(store, view.signer)
    return view


def ask(
    vault: Vault,
    store: Store,
    view: View,
    seconds: float,
    subject: str = "",
    is_enough: Callable[[View], bool] = lambda _: True,
    given_up: threading.Event | None = None,
) -> Reply:
    """Put a question in the vault, and wait for a view that answers it and `is_enough`.

    `view` is the agent's view so far. Another thread ends the wait by setting `given_up`.
    Raises Unavailable if the vault or the store fails.
    """
    question = Question(secrets.token_hex(16), subject)
    deadline = time.monotonic() + seconds
    ask_at = float("-inf")
    reply = Reply(view, None)
    try:
        while time.monotonic() < deadline and not (reply.answer and is_enough(reply.view)):
            if given_up and given_up.is_set():
                break
            if time.monotonic() >= ask_at:
                _put(vault, question)
                ask_at = time.monotonic() + _ASK_AGAIN_SECONDS
            pause_between_reads(store)
            with suppress(NoView):
                latest = reread_view(store, view.signer)
                answers = (each for each in latest.answers if each.nonce == question.nonce)
                reply = Reply(latest, next(answers, None))
    finally:
        with suppress(Unavailable):  # One that stays behind does no harm.
            _take_back(vault, question)
    return reply


def _questions_in(vault: Vault) -> tuple[Question, ...]:
    try:
        entries = vault.read_entries([names.QUESTIONS])
    except Unavailable:  # As in a directory that has no trust/ yet. The write finds other faults.
        return ()
    return read_questions(entries.get(names.QUESTIONS, b""))


def _put(vault: Vault, question: Question) -> None:
    questions = _questions_in(vault)
    if question not in questions:
        vault.write_trust(names.QUESTIONS, write_questions([*questions, question]))


def _take_back(vault: Vault, question: Question) -> None:
    others = [each for each in _questions_in(vault) if each != question]
    if others:
        vault.write_trust(names.QUESTIONS, write_questions(others))
    else:
        vault.delete_trust(names.QUESTIONS)
