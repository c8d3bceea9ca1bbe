"""The daemon in the customer's account.

A request goes one way:

    poller -> inbox -> cycle (log, trust, rules) -> starts -> pool -> capture
           -> cycle (outputIntegrity, rules, outputApproval) -> mirror, courier

`parts` puts these together, `loops` gives each its thread, and `daemon` starts and stops them.
"""
