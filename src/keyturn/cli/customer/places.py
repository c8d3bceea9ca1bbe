"""Where the customer's vault, store and key are: by a flag, a variable, a profile or a default."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from keyturn.cli.customer import settings
from keyturn.errors import BadInput, Unavailable

if TYPE_CHECKING:
    from keyturn.customer.agent_view import NoView
    from keyturn.customer.profiles import Profile
    from keyturn.customer.signing_key import KeyPlace
    from keyturn.protocol.keys import MessageSigner
    from keyturn.protocol.view import View
    from keyturn.store import Store
    from keyturn.vault import Vault


@dataclass(frozen=True)
class Places:
    """Opens each place when it is first needed, so that a fault in another stands in no way.

    The addresses are those from the flags and the variables, which outrank the profile's.
    """

    profile_name: str | None
    vault_address: str | None = None
    store_address: str | None = None
    key_address: str | None = None

    @cached_property
    def vault(self) -> "Vault":
        """The agent's vault."""
        from keyturn.vault import default_vault, open_vault

        if self.vault_address is not None:
            return open_vault(self.vault_address)
        return open_vault(self.profile.vault if self.profile else default_vault())

    @cached_property
    def store(self) -> "Store":
        """The agent's store."""
        from keyturn.store import default_store, open_store

        if self.store_address is not None:
            return open_store(self.store_address)
        return open_store(self.profile.store if self.profile else default_store())

    def key_place(self, kms_key: str | None = None, vault: "Vault | None" = None) -> "KeyPlace":
        """Return the place of the customer's key. The arguments are for a new key in SSM."""
        from keyturn.customer.signing_key import default_key, open_key

        address = self.key_address
        if address is None:
            address = (self.profile and self.profile.key) or default_key()
        return open_key(address, kms_key, vault)

    @cached_property
    def key(self) -> "MessageSigner":
        """The customer's key, ready to sign. It warns if the key should be replaced."""
        stored = self.key_place()
        key = stored.load(settings.passphrase)
        if warning := stored.warning():
            settings.warn(warning)
        return key

    @cached_property
    def profile(self) -> "Profile | None":
        """The profile that was named, or else the one made last, if there is one."""
        from keyturn.customer import profiles

        return profiles.load(self.profile_name)

    @cached_property
    def view(self) -> "View | NoView":
        """The agent's view, or the reason why there is none."""
        from keyturn.customer.agent_view import NoView, find_view

        try:
            return find_view(self.store, self._appliance_key())
        except Unavailable as error:
            return NoView(str(error))

    @property
    def view_if_any(self) -> "View | None":
        """The agent's view, for what can do without it."""
        return None if isinstance(self.view, Unavailable) else self.view

    def store_goes_with_vault(self) -> bool:
        """Say whether both were named in the same way, and so are meant to be one agent's."""
        if self.store_address is None:
            return self.vault_address is None
        return self.vault_address is not None or self.profile is None

    def _appliance_key(self) -> str | None:
        """Return the key that the profile has for this store's agent, if it has one."""
        try:
            profile = self.profile
        except BadInput:
            if self.store_address is None or self.profile_name is not None:
                raise
            return None
        is_its_store = profile and (
            self.store_address is None or self.store.address == profile.store
        )
        return profile.appliance_key if profile and is_its_store else None
