"""`keyturn agent doctor`: checking what the agent needs.

Begin with `checks`. Those of Kubernetes are in `kube`, and those of the network list and
redaction in `outflow`.
"""
