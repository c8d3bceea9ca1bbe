#!/usr/bin/env bash
# /// keyturn
# description = """
# The end of one pod's log, up to 1 MiB. It reaches any pod in the namespaces that \
# you gave the ReadOnly tier. A log can hold personal data or secrets, so read the output before \
# you release it."""
# tier = "ReadOnly"
# timeout = "1m"
# dataAccess = ["log contents"]
#
# [variables.NAMESPACE]
# description = "The namespace."
# pattern = '[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?'
#
# [variables.POD]
# description = "The pod."
# pattern = '[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?'
#
# [variables.CONTAINER]
# description = "Empty means the pod's default container."
# default = ""
# pattern = '([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?)?'
#
# [variables.LINES]
# description = "How many lines, up to 9999."
# default = "200"
# pattern = '[1-9][0-9]{0,3}'
#
# [variables.PREVIOUS]
# description = "true reads the log from before the last restart."
# default = "false"
# pattern = 'true|false'
# ///
set -euo pipefail
kubectl --namespace "${VAR_NAMESPACE:?}" logs "${VAR_POD:?}" --container="${VAR_CONTAINER:-}" \
  --previous="${VAR_PREVIOUS:-false}" --tail="${VAR_LINES:-200}" --limit-bytes=1048576 --timestamps
