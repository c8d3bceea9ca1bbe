#!/usr/bin/env bash
# /// keyturn
# description = """
# Deletes one pod, so that its controller makes another. A pod with no controller \
# stays gone. Disruption budgets are not consulted."""
# tier = "ReadWrite"
# timeout = "1m"
# dataAccess = []
# sideEffects = ["stops the pod", "loses its logs and temporary files"]
#
# [variables.NAMESPACE]
# description = "The namespace."
# pattern = '[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?'
#
# [variables.POD]
# description = "The pod."
# pattern = '[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?'
# ///
set -euo pipefail
kubectl --namespace "${VAR_NAMESPACE:?}" delete pod "${VAR_POD:?}" --wait=false
