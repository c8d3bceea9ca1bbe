"""The broker, which makes every connection for a command that has a network list.

    command -> filter (sandbox/network_filter) -> broker -> sessions -> dialer -> a listed host

Begin with the filter, and then `broker`. `dialer.Dialer.connect` is the only way out, and `rules`
is what it asks. docs/network.md says what this promises, and what remains.
"""
