#!/usr/bin/env bash
# /// keyturn
# description = "The recent events of one Kubernetes namespace, newest last."
# tier = "ReadOnly"
# timeout = "1m"
# dataAccess = ["object names", "event messages"]
#
# [variables.NAMESPACE]
# description = "The namespace."
# pattern = '[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?'
# ///
set -euo pipefail
kubectl --namespace "${VAR_NAMESPACE:?}" get events --sort-by=.lastTimestamp
