json=$(curl -fsS --max-time 30 "$link/request") || fail 'Cannot fetch the request.'
[[ $json == *"\"cmdId\":\"$cmd\""* ]] || fail "That is not the request $cmd."
{% include "_show.sh" %}
