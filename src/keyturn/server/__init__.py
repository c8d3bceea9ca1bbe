"""The vendor's control plane: it carries messages and keeps evidence, and decides nothing.

`run` serves `app`. A call then goes one way:

1. `connection` bounds its head, and `calls` logs and counts it.
2. `api.context` finds its token (`tokens`), or counts it against a stranger (`throttle`).
3. A route in `api` reads the body and does what is slow: signatures, patterns, `blobs`.
4. The route hands one function to `database`, which runs it as one `transaction` over `tables`,
   on a `backend`: `sqlite` or `postgres`. A writer starts with its install's lock (`locks`).
5. After the commit, `wakeups` has the held calls read again. `api.problems` words any of `errors`.

The functions of step 4, in the order of a command's life:

    installs, templates   the vendor sets up, with `names` that any database can hold
    submit                makes the request and its link
    consents              keeps what the customer signs, sent as JSON or pasted into `page`
    poll, held            hands both to the agent; `status` and `poll_times` keep its report
    log                   stores the agent's entries, registers `appliances`, and moves the command
    output                opens a release, and wants blobs or links until they come
    views                 shows the command and its record
    chores                expires a command that nobody approved

Whatever an agent or a vendor waits for changes through `commands`, which numbers the change and
names whom to wake.
"""
