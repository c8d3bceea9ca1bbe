"""What the customer's commands do: draft consents, pin keys, review output and revoke.

`cli/customer/dialogue.py` calls these in order. What comes through `link_client` is only the
vendor's claim. From the customer's own store, `own_log` reads what really happened, and
`agent_view` what the agent sees now. `own_channel` uses those two in place of a link, and `asking`
has the agent confirm a change to the vault.
"""
