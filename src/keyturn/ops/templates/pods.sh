#!/usr/bin/env bash
# /// keyturn
# description = "The pods of one Kubernetes namespace: state, restarts, address and node."
# tier = "ReadOnly"
# timeout = "1m"
# dataAccess = ["pod names, states and addresses", "node names"]
#
# [variables.NAMESPACE]
# description = "The namespace."
# pattern = '[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?'
# ///
set -euo pipefail
kubectl --namespace "${VAR_NAMESPACE:?}" get pods --output wide
