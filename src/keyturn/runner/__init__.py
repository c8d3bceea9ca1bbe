"""Starts and confines commands. It holds no secret of the agent's, and uses no other library.

    agent (client, run) -> runner (service) -> supervisors (crew, supervisor) -> bash (command)

docs/runner.md says what a command gets, and how far its confinement goes.
"""
