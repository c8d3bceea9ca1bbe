"""The agent: the daemon in the customer's account that decides, runs commands and signs.

Each subpackage imports only from those below it:

    decide/    applies the rules, and is the one place that acts on what they say
    view/      tells the customer what the agent sees, through their own store
    uplink/    all that talks to the vendor's control plane
    log/       the signed log in the customer's store, and the seals on output
    execute/   runs a permitted command through the runner, and stores its output
    observe/   health, metrics, log lines, and the status that goes with each poll

`daemon` starts and stops the process, `wiring` puts the parts together, and `loops` gives each
its thread. Begin with `decide/cycle.py`.
"""
