{% extends "_output.sh" %}
{% block summary %}Shows the output from your own store, and signs its release.{% endblock %}
{% block show %}
# Check each file against its sha256, and then show it. cat -v spells out all but plain ASCII.
{% include "_fetch.sh" %}
for stream in stdout stderr; do
  blob="output/$cmd/([0-9a-f]{32}/$stream), size=[0-9]+, sha256=([0-9a-f]{64})]"
  [[ $(<"$work/payloads") =~ $blob ]] || fail "The payloads name no $stream."
  fetch "${BASH_REMATCH[1]}" "${BASH_REMATCH[2]}" $stream
  head -c 1048576 "$work/$stream" | cat -v | awk -v name=$stream '{ print name " | " $0 }'
done
{% endblock %}
{% block size %}
echo "Bytes of output: $(wc -c <"$work/stdout") in stdout, $(wc -c <"$work/stderr") in stderr"
find "$work" -name 'std*' -size +1048576c | sed 's/^/NOT SHOWN, yet released too: the rest of /'
{% endblock %}
{% block decision %}approve{% endblock %}
{% block question %}"The exit code was $exit_code. Sign, and let the vendor have all of this output?"{% endblock %}
