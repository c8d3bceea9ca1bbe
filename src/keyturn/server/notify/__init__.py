"""Notifications: telling the vendor, or a customer's contact, what has happened.

A transaction collects its events, and `db/outbox.py` writes them with it. From there:

    dispatcher      gives each target that has something due a turn, and sends in the background
    backlog         a turn's transactions: the lease, the retries, and what is given up
    message_links   the link in a message that asks a customer to sign
    targets         adding, listing, testing and removing targets
    silence         the one event that no call brings about
    channels/       sending one message, as a webhook or through Apprise
"""
