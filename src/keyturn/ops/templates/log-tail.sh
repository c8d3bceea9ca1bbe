#!/usr/bin/env bash
# /// keyturn
# description = """
# The end of one log file, up to 1 MiB. It reaches any file below the runner's \
# /var/log that the command's user may read, and follows no link out of there. A log can hold \
# personal data or secrets, so read the output before you release it."""
# tier = "ReadOnly"
# timeout = "30s"
# dataAccess = ["log contents"]
#
# [variables.FILE]
# description = "Its path below /var/log, like nginx/error.log."
# pattern = '\w[\w.-]{0,127}(/\w[\w.-]{0,127}){0,4}'
#
# [variables.LINES]
# description = "How many lines, up to 9999."
# default = "200"
# pattern = '[1-9][0-9]{0,3}'
# ///
set -euo pipefail
logs=$(realpath -e /var/log)
file=$(realpath -e -- "$logs/${VAR_FILE:?}")
if [[ $file != "$logs"/* || ! -f $file ]]; then
  echo "$VAR_FILE is not a plain file below $logs." >&2
  exit 1
fi
tail -c 1048576 -- "$file" | tail -n "${VAR_LINES:-200}"
