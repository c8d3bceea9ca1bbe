"""Telling the customer what the agent sees, in a signed object in their own store.

Begin with `writer`, which says when it is written. `contents` says what goes in, and `commands`
lists the open commands. Nothing in `decide` can import this, so no decision rests on it.
"""
