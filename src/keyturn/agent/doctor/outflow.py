"""The doctor's checks of the network list and of redaction."""

from keyturn.agent.doctor.notes import Notes
from keyturn.agent.settings import Settings
from keyturn.protocol.policy import ANYWHERE, Policy
from keyturn.protocol.request import TIERS
from keyturn.rules.advice import unenforceable_warning


def examine_network(policy: Policy, settings: Settings, problem: str | None) -> Notes:
    """Say where each tier may connect. `problem` is why the runner cannot enforce a list."""
    warning = unenforceable_warning(policy, problem)
    if warning:
        yield "fail", warning
    elif policy.network is None:
        advice = "`keyturn policy set --network` sets one, and this runner can enforce it."
        if problem:
            advice = f"This runner could not enforce one: {problem}."
        yield "ok", f"no list is set, so commands can connect anywhere. {advice}"
    else:
        for tier in filter(policy.allows, TIERS):
            reach = policy.reach(tier)
            if reach == ANYWHERE:
                yield "ok", f"{tier} may connect anywhere"
            else:
                cluster = ["the cluster's API server"] if tier in settings.service_accounts else []
                yield "ok", f"{tier} may reach {', '.join(reach + cluster) or 'nothing'}"


def examine_redaction(policy: Policy) -> Notes:
    """Say what is masked in output."""
    redact = policy.redact
    if redact is None:
        yield "ok", "off, so output is kept byte for byte. See `keyturn policy set --redact on`."
    else:
        builtin = "on" if redact.builtin else "off"
        yield (
            "ok",
            f"on. The built-in rules are {builtin}. Your own patterns: {len(redact.patterns)}",
        )
