{% extends "_base.sh" %}
{% block summary %}Fetch the output from your store, check it, show it, and sign its release.{% endblock %}
{% block main %}
  fetch "$output" "$output" payloads
  fetch_stream stdout
  fetch_stream stderr
  show_stream stdout
  show_stream stderr
  printf '\nExit code: %s\n' "$exit_code"
  decide approve 'Sign, and let the vendor have all of this output?'
  print_signature
{% endblock %}
{% block parts %}
fetch_stream() {
  local blob="output/$cmd/([0-9a-f]{32}/$1), size=[0-9]+, sha256=([0-9a-f]{64})]"
  [[ $(<"$work/payloads") =~ $blob ]] || fail "The payloads name no $1."
  fetch "${BASH_REMATCH[1]}" "${BASH_REMATCH[2]}" "$1"
}
show_stream() {
  local size most=1048576
  size=$(($(wc -c <"$work/$1")))
  printf '\n%s (%s bytes, sha256 checked):' "$1" "$size"
  head -c "$most" "$work/$1" | show text
  [ "$size" -gt "$most" ] || return 0
  echo "NOT SHOWN: $((size - most)) more bytes, which would be released too."
  echo "Until you answer, all of it is in $work/$1"
}

{% include "_output.sh" %}
{% endblock %}
