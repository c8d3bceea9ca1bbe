"""Each command that signs a consent, in its order: check, show, ask, sign, send."""

import shlex
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import UTC, datetime

from keyturn.cli.console import Declined, at_terminal, confirm, note, say
from keyturn.cli.customer import confirmation, reviewing, settings, show
from keyturn.cli.customer.choosing import Channel
from keyturn.cli.customer.outcome import Fields, prune_after, say_where, warn_if_unused
from keyturn.cli.customer.outflow import Outflow
from keyturn.cli.customer.places import Places
from keyturn.cli.customer.signer import Signer
from keyturn.cli.customer.standing import Standing
from keyturn.cloud.aws_limits import OLD_VERSIONS_WARNING
from keyturn.customer import grant_copies, preconditions, review, trust_changes
from keyturn.customer.drafting import GrantTerms
from keyturn.customer.link_client import Claim
from keyturn.customer.own_channel import OwnChannel
from keyturn.customer.own_log import OwnLog, find_log
from keyturn.errors import BadInput, KeyturnError, Refused, Unavailable
from keyturn.protocol.envelope import Envelope
from keyturn.protocol.output import LOCAL_BUCKET
from keyturn.protocol.request import Command, Request
from keyturn.protocol.statements import OutputDecision


class Dialogue:
    """The five commands that sign a consent for one command.

    Each adds to `fields` what its JSON says.
    """

    def __init__(self, channel: Channel, places: Places, signer: Signer, fields: Fields) -> None:
        self._channel = channel
        self._places = places
        self._signer = signer
        self._fields = fields
        self._vault = places.vault
        self._store = places.store

    def approve(self, *, wait: bool) -> None:
        """Show the request, and sign that it may run. With `wait`, go on to its output."""
        claim = self._channel.read()
        request = claim.request
        preconditions.check_undecided(self._log_of(claim), request, datetime.now(UTC))
        preconditions.check_still_asked(claim)
        self._check_can_send()
        consent = self._signer.drafter().command_decision(request, "approve")
        standing = Standing(self._places, consent, request.command)
        show.request(request.command, standing.before_a_run())
        question = _with_script_length(request, "Let this command run?")
        self._channel.send(self._signer.sign(consent, question, standing.warnings).envelope)
        self._fields["cmdId"] = consent.cmd_id
        say(f"Approved {consent.cmd_id}.{standing.still_missing()}")
        if wait:
            self._go_on_to_the_output(claim)
        else:
            note(f"Next: `keyturn release --wait {consent.cmd_id}` shows the output, and asks.")

    def reject(self) -> None:
        """Show the request, sign its rejection, and revoke it in the vault."""
        claim = self._read_for_refusal()
        request = claim.request
        with _offering_revoke(request):
            preconditions.check_undecided(self._log_of(claim), request, datetime.now(UTC))
            consent = self._signer.drafter().command_decision(request, "reject")
        show.request(request.command)
        warnings = Standing(self._places, consent, request.command).warnings
        with _offering_revoke(request):
            signed = self._signer.sign(consent, "Reject it?", warnings)
        self._revoke_and_send(request.command, signed.envelope, "rejection")
        prune_after(self._places, consent.cmd_id)

    def release(self, *, wait: bool) -> None:
        """Show the output from the customer's own store, and sign its release."""
        claim = self._channel.read()
        self._check_can_send()
        self._release(reviewing.find_run(self._store, claim, wait=wait), with_request=True)

    def withhold(self) -> None:
        """Sign the withholding and revoke the command. If the payloads are gone, only revoke it."""
        claim = self._read_for_refusal()
        with _offering_revoke(claim.request):
            run = reviewing.find_run(self._store, claim)
            preconditions.check_unreleased(run)
            consent, problem = self._draft_withholding(run)
        cmd_id = run.integrity.cmd_id
        show.run(run)
        if problem:
            settings.warn(problem)
        if consent:
            question = "Withhold the output? Your agent then deletes it."
            warnings = Standing(self._places, consent, run.request.command).warnings
            if self._store.bucket != LOCAL_BUCKET:
                warnings.append(OLD_VERSIONS_WARNING)
            with _offering_revoke(run.request):
                signed = self._signer.sign(consent, question, warnings)
            self._revoke_and_send(run.request.command, signed.envelope, "withholding")
        else:
            confirm("Revoke the command, so that no output can leave?", yes=self._signer.yes)
            self._revoke(cmd_id)
            say("Nothing was signed, or sent to the vendor.")
            self._have_confirmed(run.request.command)
        prune_after(self._places, cmd_id)

    def grant(self, terms: GrantTerms) -> None:
        """Show the template, sign a grant for it, and switch the grant on in the vault."""
        claim = self._channel.read()
        request = claim.request
        self._log_of(claim)
        self._check_can_send()
        consent = self._signer.drafter().pre_approval(request, terms)
        standing = Standing(self._places, consent, request.command)
        show.grant(request.command.template, consent, standing.before_a_run())
        question = _with_script_length(request, "Pre-approve this template?")
        signed = self._signer.sign(consent, question, standing.warnings)
        # It is switched on last, so that a grant which ends in an error is not in force.
        self._channel.send(signed.envelope)
        trust_changes.switch_on(self._vault, signed)
        grant_copies.keep(signed, request.command.template.tier)
        self._fields["grantId"] = consent.grant_id
        granted = f"Granted {consent.grant_id}, and switched it on in {self._vault.address}"
        self._fields |= say_where(self._vault, granted)
        address = self._vault.address
        vault = f" --vault {shlex.quote(address)}" if "?" in address else ""
        say(f"To end it: keyturn revoke {consent.grant_id}{vault}")
        prune_after(self._places, consent.grant_id)

    def _go_on_to_the_output(self, claim: Claim) -> None:
        """Wait for the run, and show its output. Only a person's own yes releases it."""
        cmd_id = claim.request.command.cmd_id
        with _advising_on_error(f"Your approval was sent. `keyturn review {cmd_id}` looks again."):
            run = reviewing.find_run(self._store, claim, wait=True)
        self._fields |= {"outcome": run.integrity.outcome, "exitCode": run.integrity.exit_code}
        say()
        if run.release or self._signer.yes or not at_terminal():
            reviewing.show_or_save(self._store, run, with_request=False)
            return
        try:
            self._release(run, with_request=False)
        except Declined:
            reviewing.say_what_is_next(run)

    def _release(self, run: preconditions.FinishedRun, *, with_request: bool) -> None:
        preconditions.check_unreleased(run)
        payloads = review.load_payloads(self._store, run.integrity)
        excerpts = review.read_excerpts(self._store, payloads)
        release_sha256 = payloads.release_sha256(run.integrity.exit_code)
        consent = self._signer.drafter().output_decision(run.request, release_sha256, "approve")
        standing = Standing(self._places, consent, run.request.command)
        outflow = Outflow.read(self._store, run.integrity, excerpts)
        warnings = [*standing.warnings, *outflow.warnings()]
        if unseen := sum(excerpt.unseen for excerpt in excerpts):
            warnings.append(
                f"this also releases {unseen:,} bytes that were NOT shown. {reviewing.SEE_ALL}"
            )
        show.run(run, outflow.rows() + standing.before_a_release(), with_request=with_request)
        show.output(excerpts)
        question = "Give all of this output to the vendor?"
        self._channel.send(self._signer.sign(consent, question, warnings).envelope)
        self._fields |= {"cmdId": consent.cmd_id, **outflow.fields()}
        say(f"Signed the release of {consent.cmd_id}.{standing.still_missing()}")

    def _draft_withholding(
        self, run: preconditions.FinishedRun
    ) -> tuple[OutputDecision | None, str | None]:
        """Return the consent, if one can be signed, and what is wrong with the output, if known."""
        removed = (
            f"the output is no longer in {self._store.address}. "
            "Your agent removes output when its retention period ends."
        )
        try:
            payloads = review.load_payloads(self._store, run.integrity)
        except review.OutputGone:
            return None, f"{removed} There is nothing left to sign for."
        except Refused:
            return None, "the file that describes the output was changed, so nothing can be signed."
        release_sha256 = payloads.release_sha256(run.integrity.exit_code)
        consent = self._signer.drafter().output_decision(run.request, release_sha256, "reject")
        with suppress(Unavailable):  # Advice must never stand in a refusal's way.
            if review.is_removed(self._store, payloads):
                return consent, removed
        return consent, None

    def _log_of(self, claim: Claim) -> OwnLog:
        return find_log(self._store, claim.request.command, claim.appliance_key)

    def _check_can_send(self) -> None:
        if isinstance(self._channel, OwnChannel):
            self._channel.check_can_send()

    def _read_for_refusal(self) -> Claim:
        with _advising_on_error("`keyturn revoke CMD_ID` and `keyturn pause` need only the vault."):
            return self._channel.read()

    def _revoke_and_send(self, command: Command, consent: Envelope, kind: str) -> None:
        """Revoke a command and then send the signed refusal, which the control plane could drop."""
        try:
            self._revoke(command.cmd_id)
        except Unavailable:
            with _advising_on_error(
                "The vault could not be written either: your refusal is NOT in force."
            ):
                self._channel.send(consent)
            with _advising_on_error(
                "Your refusal was sent, but holds only if the vendor passes it on."
            ):
                raise
        try:
            with _advising_on_error(
                "Your refusal holds all the same for an agent that reads that vault, where the "
                "command is revoked."
            ):
                self._channel.send(consent)
            say(f"Signed the {kind} of {command.cmd_id}, and sent it to the vendor.")
        finally:
            self._have_confirmed(command)

    def _revoke(self, cmd_id: str) -> None:
        trust_changes.revoke(self._vault, cmd_id)
        self._fields["cmdId"] = cmd_id
        self._fields |= say_where(self._vault, f"Revoked {cmd_id} in {self._vault.address}")
        warn_if_unused(self._vault)

    def _have_confirmed(self, command: Command) -> None:
        change = confirmation.command_revocation([command.cmd_id], command.appliance_id)
        confirmation.report(self._places, self._fields, change)


def _with_script_length(request: Request, question: str) -> str:
    return f"The script has {show.script_length(request.command.template)}. {question}"


@contextmanager
def _advising_on_error(advice: str) -> Iterator[None]:
    """Append `advice` to the message of any Keyturn error that the block raises."""
    try:
        yield
    except Declined:
        raise
    except KeyturnError as error:
        kind = next(kind for kind in (Refused, BadInput, Unavailable) if isinstance(error, kind))
        raise kind(f"{str(error).removesuffix('.')}. {advice}") from None


def _offering_revoke(request: Request) -> AbstractContextManager[None]:
    return _advising_on_error(
        f"`keyturn revoke {request.command.cmd_id}` needs only the vault, and stops whatever has "
        "not happened yet."
    )
