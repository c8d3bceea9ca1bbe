"""Each command that takes a link, in its order: check, show, ask, sign, send."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from keyturn.cli.console import confirm, note, say
from keyturn.cli.customer import settings, show
from keyturn.cli.customer.signer import Signer
from keyturn.cli.customer.switches import warn_if_unused
from keyturn.customer import review, standing, switches
from keyturn.customer.consents import Terms
from keyturn.customer.link import Claim, Link
from keyturn.customer.own_log import OwnLog, find_log
from keyturn.errors import BadInput, KeyturnError, Refused, Unavailable
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.request import Request
from keyturn.protocol.statements import Consent, OutputDecision
from keyturn.store import Store

_SEE_ALL = "`keyturn review LINK --save DIR` writes all of it to files."


def show_review(link: Link, store_address: str | None, folder: Path | None) -> None:
    store = settings.store_at(store_address)
    run = _find_run(store, link.read())
    payloads = review.load_payloads(store, run.integrity)
    if folder:
        for path in review.save(store, payloads, folder):
            say(f"Saved {path}, matching the sha256 in your log")
        return
    excerpts = review.read_excerpts(store, payloads)
    show.run(run)
    show.output(excerpts)
    if any(excerpt.unseen for excerpt in excerpts):
        note(_SEE_ALL)
    if run.release is None:
        note("Next: `keyturn release LINK`, or `keyturn withhold LINK`.")


class Dialogue:
    def __init__(self, link: Link, vault: str | None, store: str | None, signer: Signer) -> None:
        self._link, self._signer = link, signer
        self._vault, self._store = settings.vault_at(vault), settings.store_at(store)

    def approve(self) -> None:
        claim = self._link.read()
        request = claim.request
        standing.check_undecided(_find_log(self._store, claim), request, datetime.now(UTC))
        standing.check_still_asked(claim)
        consent = self._signer.author().command_decision(request, "approve")
        warnings = self._warnings(consent, request)
        show.request(request.command)
        question = _with_script_length(request, "Let this command run?")
        self._link.send(self._signer.sign(consent, question, warnings).envelope)
        say(f"Approved {consent.cmd_id}. Once it has run, `keyturn review LINK` shows the output.")

    def reject(self) -> None:
        claim = self._read_to_refuse()
        request = claim.request
        with _offering_revoke(request):
            standing.check_undecided(_find_log(self._store, claim), request, datetime.now(UTC))
            consent = self._signer.author().command_decision(request, "reject")
        show.request(request.command)
        signed = self._signer.sign(consent, "Reject it?", self._warnings(consent, request))
        self._refuse(consent.cmd_id, signed.envelope)
        say(f"Rejected {consent.cmd_id}. From now on it cannot start.")

    def release(self) -> None:
        run = _find_run(self._store, self._link.read())
        standing.check_unreleased(run)
        payloads = review.load_payloads(self._store, run.integrity)
        excerpts = review.read_excerpts(self._store, payloads)
        release_sha256 = payloads.release_sha256(run.integrity.exit_code)
        consent = self._signer.author().output_decision(run.request, release_sha256, "approve")
        warnings = self._warnings(consent, run.request)
        if unseen := sum(excerpt.unseen for excerpt in excerpts):
            warnings.append(f"this also releases {unseen:,} bytes that were NOT shown. {_SEE_ALL}")
        show.run(run)
        show.output(excerpts)
        question = "Give all of this output to the vendor?"
        self._link.send(self._signer.sign(consent, question, warnings).envelope)
        say(f"Signed the release of {consent.cmd_id}.")

    def withhold(self) -> None:
        claim = self._read_to_refuse()
        with _offering_revoke(claim.request):
            run = _find_run(self._store, claim)
            standing.check_unreleased(run)
            consent = self._draft_withholding(run)
        show.run(run)
        if consent:
            question = "Withhold the output? Your agent then deletes it."
            signed = self._signer.sign(consent, question, self._warnings(consent, run.request))
            self._refuse(consent.cmd_id, signed.envelope)
        else:
            settings.warn("the output's payloads are gone or changed, so nothing can be signed.")
            confirm("Withhold the output by revoking the command?", yes=self._signer.yes)
            self._revoke(run.integrity.cmd_id)
        say(f"Withheld the output of {run.integrity.cmd_id}.")

    def grant(self, terms: Terms) -> None:
        claim = self._link.read()
        request = claim.request
        _find_log(self._store, claim)
        consent = self._signer.author().pre_approval(request, terms)
        warnings = self._warnings(consent, request)
        show.grant(request.command.template, consent)
        question = _with_script_length(request, "Pre-approve this template?")
        signed = self._signer.sign(consent, question, warnings)
        # The switch comes last, so that a grant which ends in an error is not in force.
        self._link.send(signed.envelope)
        switches.switch_on(self._vault, signed)
        say(f"Granted {consent.grant_id}, and switched it on in {self._vault.address}")
        say(f"To end it: keyturn revoke {consent.grant_id}")

    def _draft_withholding(self, run: standing.Run) -> OutputDecision | None:
        try:
            payloads = review.load_payloads(self._store, run.integrity)
        except Refused:
            return None
        release_sha256 = payloads.release_sha256(run.integrity.exit_code)
        return self._signer.author().output_decision(run.request, release_sha256, "reject")

    def _warnings(self, consent: Consent, request: Request) -> list[str]:
        try:
            trust = settings.trust_in(self._vault)
        except Unavailable as error:
            return [f"whether this key is pinned is unknown: {error}"]
        standing.check_not_revoked(trust, consent)
        return list(standing.warnings(trust, consent, request.command))

    def _read_to_refuse(self) -> Claim:
        with _adding("With no link, `keyturn revoke CMD_ID` or `keyturn pause` still stops it."):
            return self._link.read()

    def _refuse(self, cmd_id: str, consent: Envelope) -> None:
        """The revocation comes first, because the control plane can drop a signed refusal."""
        try:
            self._revoke(cmd_id)
        except Unavailable:
            with _adding("The vault could not be written either: your refusal is NOT in force."):
                self._link.send(consent)
            with _adding("Your refusal was sent, but holds only if the vendor passes it on."):
                raise
        with _adding("Your refusal holds all the same: the command is revoked in your vault."):
            self._link.send(consent)

    def _revoke(self, cmd_id: str) -> None:
        switches.revoke(self._vault, cmd_id)
        say(f"Revoked {cmd_id} in {self._vault.address}")
        warn_if_unused(self._vault)


def _with_script_length(request: Request, question: str) -> str:
    return f"The script has {show.script_length(request.command.template)}. {question}"


def _find_log(store: Store, claim: Claim) -> OwnLog:
    return find_log(store, claim.request.command, claim.appliance_key)


def _find_run(store: Store, claim: Claim) -> standing.Run:
    return standing.find_run(_find_log(store, claim), claim)


@contextmanager
def _adding(advice: str) -> Iterator[None]:
    try:
        yield
    except KeyturnError as error:
        kind = next(kind for kind in (Refused, BadInput, Unavailable) if isinstance(error, kind))
        raise kind(f"{str(error).removesuffix('.')}. {advice}") from None


def _offering_revoke(request: Request) -> AbstractContextManager[None]:
    return _adding(
        f"`keyturn revoke {request.command.cmd_id}` needs only the vault, and stops whatever has "
        "not happened yet."
    )
