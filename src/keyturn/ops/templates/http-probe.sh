#!/usr/bin/env bash
# /// keyturn
# description = """
# Sends one GET, and shows the address, status and timing, never the reply's headers \
# or body. It reaches any named host and port that the runner can, internal ones and localhost \
# included, but no cloud metadata address. It sends no credentials and follows no redirect."""
# tier = "ReadOnly"
# timeout = "30s"
# dataAccess = ["whether a host answers, and how fast"]
# sideEffects = ["one GET request, which the host may log or act on"]
#
# [variables.URL]
# description = "Like http://web.shop:8080/healthz. A host's name, not its address, and no query."
# pattern = 'https?://([a-z0-9][a-z0-9-]{0,62}\.){0,8}[a-z][a-z0-9-]{0,62}(:[1-9][0-9]{0,4})?(/\w[\w.-]{0,63}){0,8}/?'
# ///
set -euo pipefail
url=${VAR_URL:?}
host=${url#*://}
host=${host%%[:/]*}
if ! found=$(getent ahostsv4 "$host"); then
  echo "$host has no IPv4 address." >&2
  exit 1
fi

# Any name can point at a metadata service. So check the address, and connect to that very one.
address=${found%% *}
case $address in
  169.254.* | 168.63.129.16 | 100.100.100.200 | 192.0.0.192)
    echo "$host is $address, a cloud metadata address. Nothing was sent." >&2
    exit 1
    ;;
esac

report='address %{remote_ip}\nstatus %{http_code}\nbytes %{size_download}\n'
report+='connected %{time_connect} s\nfirst byte %{time_starttransfer} s\ntotal %{time_total} s\n'
curl --disable --silent --show-error --noproxy '*' --proto =http,https --max-time 20 \
  --connect-to "::$address:" --output /dev/null --write-out "$report" --url "$url"
