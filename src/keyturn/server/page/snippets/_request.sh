# The digest and the ids all come from the bytes that are shown.
show_request() {
  local ids='^[{]"applianceId":"(appl-[0-9a-f]{32})","cmdId":"(cmd-[0-9a-f]{32})",'
  ids+='"createdAt":"[0-9TZ:-]+","expiresAt":"[0-9TZ:-]+","installId":"([a-z0-9-]+)",'
  echo "$request" | openssl base64 -d >"$work/request"
  [[ $(<"$work/request") =~ $ids ]] || fail 'The request is damaged. Copy it again.'
  appliance=${BASH_REMATCH[1]} cmd=${BASH_REMATCH[2]} install=${BASH_REMATCH[3]}
  printf '\nThe request:'
  show_with_script "$work/request"
  digest=$(sha256 <"$work/request")
}
decide() {
  sign "$2" '"type":"commandDecision"' "\"decision\":\"$1\"" \
    "\"cmdId\":\"$cmd\"" "\"commandSha256\":\"$digest\""
}

{% include "_sign.sh" %}
