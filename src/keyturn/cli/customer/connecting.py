"""The steps of `keyturn connect`: find the agent, check its vault, save a profile, set up a key."""

import os
from dataclasses import dataclass, replace

from keyturn.cli.console import agrees, note, say, say_table
from keyturn.cli.customer import confirmation, settings
from keyturn.cli.customer.outcome import Fields
from keyturn.cli.customer.places import Places
from keyturn.cloud.kube_address import KubeAddress
from keyturn.customer import agent_identity, asking, pinning, profiles
from keyturn.customer.agent_view import NoView, find_view, view_keys, why_not_alive
from keyturn.customer.all_logs import newest_statements
from keyturn.customer.signing_key import default_key, open_key
from keyturn.errors import BadInput, Refused, Unavailable
from keyturn.protocol import names
from keyturn.protocol.keys import PublicKey
from keyturn.protocol.policy import Policy
from keyturn.protocol.view import View
from keyturn.store import Store, open_store
from keyturn.vault import Vault, open_vault


@dataclass(frozen=True)
class Connecting:
    """One run of `keyturn connect`, with its flags."""

    store_address: str
    vault_address: str | None
    key_address: str | None
    kms_key: str | None
    profile_name: str | None
    yes: bool

    def run(self, fields: Fields) -> None:
        """Do all the steps. Nothing is saved or pinned for a vault that is found to be wrong."""
        if self.profile_name is not None:
            profiles.check_name(self.profile_name)
        store = open_store(_with_context(self.store_address))
        view, install_id = self._find_agent(store)
        name = self.profile_name or profiles.name_for(install_id, store.address)
        vault = open_vault(self._vault_address(store, view))
        key_address = open_key(self._key_address(name)).address
        is_confirmed = _check_vault(vault, store, view)
        profile = profiles.Profile(
            store=store.address,
            vault=vault.address,
            key=_with_context(key_address),
            appliance_key=view.signer if view else None,
        )
        profiles.save(name, profile)
        fields |= {"profile": name, "installId": install_id, **profile.model_dump()}
        fields["confirmed"] = is_confirmed
        rows = [("Install", install_id), ("Store", store.address), ("Vault", vault.address)]
        say_table([*rows, ("That is", vault.place), ("Your key", profile.key)])
        say(f"Saved the profile {name} in {profiles.config_path()}, as the default.")
        _warn_of_variables()
        fields["fingerprint"] = self._set_up_key(Places(name), is_confirmed)
        _recommend(settings.trust_in(vault).policy)
        note("Next: `keyturn status`, and `keyturn pending`.")

    def _find_agent(self, store: Store) -> tuple[View | None, str]:
        """Return the agent's view if it keeps one, and its install's id."""
        key = None
        if self.vault_address is not None:
            key = agent_identity.fingerprint(open_vault(self.vault_address))
        try:
            view = find_view(store, key if key in view_keys(store) else None)
        except NoView as reason:
            install_id = newest_statements(store)[-1].statement.install_id
            if self.vault_address is None:
                raise BadInput(f"{reason} So name the agent's vault too, with --vault.") from None
            settings.warn(
                f"{reason} Until that is mended, approve through the vendor's links: "
                "`status`, `pending` and the confirmation of a stop need the status."
            )
            return None, install_id
        return view, view.install_id

    def _vault_address(self, store: Store, view: View | None) -> str:
        if self.vault_address is not None or view is None:
            return _with_context(self.vault_address or "")
        if view.vault.startswith("k8s://") and store.address.startswith("k8s://"):
            context = KubeAddress.parse(store.address).context
            return str(replace(KubeAddress.parse(view.vault), context=context))
        return _with_context(view.vault)

    def _key_address(self, profile_name: str) -> str:
        if self.key_address is not None:
            return self.key_address
        earlier = profiles.load(profile_name) if profiles.exists(profile_name) else None
        return (earlier and earlier.key) or default_key()

    def _set_up_key(self, places: Places, agent_answers: bool) -> str | None:
        """Offer to make and to pin the key. Return its fingerprint if it ends up pinned."""
        public = self._own_key(places)
        if public is None:
            note("To sign, you need a key: `keyturn key new`, and then `keyturn key pin`.")
            return None
        if pins := pinning.names_of(settings.trust_in(places.vault), public.fingerprint):
            say(f"Your key is already pinned, as {pins[0]}.")
            return public.fingerprint
        if not agrees(f"Pin {public.fingerprint}, so that your agent obeys it?", yes=self.yes):
            note("Your signatures count only once your key is pinned: `keyturn key pin`.")
            return None
        say(f"Pinned {public.fingerprint} as {pinning.pin(places.vault, public, None)}.")
        if agent_answers:
            confirmation.report(places, {}, confirmation.pinning(public.fingerprint))
        return public.fingerprint

    def _own_key(self, places: Places) -> PublicKey | None:
        stored = places.key_place(self.kms_key, places.vault)
        if stored.exists():
            return places.key.public
        if not agrees(f"Make a signing key at {stored.address}?", yes=self.yes):
            return None
        readable = (places.vault.address, places.store.address)
        public = stored.create(settings.new_passphrase, outside=readable).public
        say(f"Made a signing key at {stored.address}")
        return public


def _check_vault(vault: Vault, store: Store, view: View | None) -> bool:
    """Say whether the agent has confirmed that this is its vault. Raises Refused if it is not."""
    vault.read_trust()
    wrong = f"nothing was saved, since {vault.address} is not this agent's vault"
    advice = f"That is {vault.place}. Check your account or cluster, or name it with --vault."
    if agent_identity.exists(vault) is False:
        raise Refused(f"{wrong}: it holds no identity. {advice}")
    key = agent_identity.fingerprint(vault)
    if key and store.read(names.log_entry(key, 0), 0) is None:
        raise Refused(f"{wrong}: it holds another agent's identity. {advice}")
    if view is None:
        return False
    if silence := why_not_alive(view):
        settings.warn(f"{silence}, so it is NOT confirmed that this is its vault.")
        return False
    seconds = asking.usual_wait(view)
    note(f"Asking your agent whether this is its vault, for up to {seconds} s...")
    try:
        view, answer = asking.ask(vault, store, view, seconds)
    except Unavailable as error:
        settings.warn(f"it is NOT confirmed that this is your agent's vault: {error}")
        return False
    if answer is None:
        why = confirmation.why_unanswered(view, seconds)
        if asking.is_too_slow(view, seconds):
            settings.warn(f"it is NOT confirmed that this is your agent's vault: {why}.")
            return False
        raise Refused(f"nothing was saved, since the vault is NOT confirmed: {why}. {advice}")
    say("Your agent has confirmed that this is its vault.")
    return True


def _with_context(address: str) -> str:
    """Name kubectl's current context in an address, so that a later change cannot move it."""
    if not address.startswith("k8s://"):
        return address
    from keyturn.cloud.kube_config import find_context

    where = KubeAddress.parse(address)
    context = find_context(where.context)
    return str(replace(where, context=context.name if context else None))


def _recommend(policy: Policy | None) -> None:
    """Name each of the two controls that is off, with the command that switches it on."""
    if policy and policy.network is None:
        say("Recommended: a command can now connect anywhere. To list where it may:")
        say("  keyturn policy set --network ReadOnly=HOST:PORT,HOST:PORT   (or ReadOnly=none)")
    if policy and policy.redact is None:
        say("Recommended: output is now stored as it comes. To mask the secrets in it:")
        say("  keyturn policy set --redact on")


def _warn_of_variables() -> None:
    variables = [f"KEYTURN_{name}" for name in ("VAULT", "STORE", "KEY")]
    if in_use := [name for name in variables if os.environ.get(name)]:
        note(f"A variable outranks the profile. To use the profile: unset {' '.join(in_use)}")
