"""The rules of the protocol's section 7: which consents count, and what follows from them.

Nothing here reads a file, a socket or a clock. What the rules trust, the time included, comes in
as a `Situation`, and what they conclude goes out as a value. `keyturn.agent.decide` acts on it.

    trust        what the customer's vault says: pins, grants, revocations and the policy
    history      what the log says: each command's `progress`, and each grant's runs
    situation    those two and the time
    offer        what the control plane says, with every signature verified
    consents     whether one consent counts (rules C2 to C8)
    revocation   whether a command or a grant is revoked (C5 and D6)
    decide       whether a command runs, and whether its output is released (D1 to D9)
    permit       the last check before a start
    checkpoint   a history as signed bytes
    advice       warnings for the customer, with `wide_destinations`. They change no ruling

Begin with `decide`.
"""
