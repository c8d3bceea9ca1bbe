#!/usr/bin/env bash
# /// keyturn
# description = """
# The 40 busiest processes that the runner can see: in a container, only its own. \
# Shows programs' names, and not their arguments or environment, which can hold secrets."""
# tier = "ReadOnly"
# timeout = "30s"
# dataAccess = ["process names, owners and resource use"]
#
# [variables.SORT]
# description = "By processor (pcpu) or by memory (rss)."
# default = "pcpu"
# pattern = 'pcpu|rss'
# ///
set -euo pipefail
ps -e -o pid,uid,stat,etime,pcpu,rss,comm --sort="-${VAR_SORT:-pcpu}" | sed -n 1,41p
