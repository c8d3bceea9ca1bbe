"""The vendor's control plane: it carries messages and keeps evidence, and decides nothing.

`run` serves `app`, and `chores` and `tidying` run beside it. Each wing imports only those below it:

    console/    the vendor's web console, at the root
    page/       the approval page that a customer's link opens
    api/        the HTTP routes: who is calling, what they sent, and how an error is worded
    notify/     notifications: their targets, and sending what is in the outbox
    agents/     what an agent's calls do: answering a poll, and copying its log
    commands/   a command's life, from its request to its released output
    fleet/      installs, appliances, templates and tokens
    db/         the schema, transactions and locks

To follow one call all the way, begin at `api/agent_routes.py` and go on to `agents/poll.py`.
A route does what is slow, such as checking signatures, and then hands the database one function
to run as one transaction.
"""
