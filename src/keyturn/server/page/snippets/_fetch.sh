fetch() {
{%- if store.kind == "k8s" %}  # kubectl exec can cut its output short and still succeed, so this tries again.
  kube "$vault" exec "deploy/${vault#*/}" -c agent -- cat "$store/output/$cmd/$1" >"$work/$3"
  [ "$(sha256 <"$work/$3")" = "$2" ] && return
  if (($# < 6)); then fetch "$@" again; else fail "MISMATCH: $3 was cut short, or changed."; fi
{% else %}

{% if store.kind == "s3" %}
  aws {% if store.region %}--region {{ store.region }} {% endif %}s3 cp --only-show-errors "$store/output/$cmd/$1" - >"$work/$3"
{% else %}
  cat "$store/output/$cmd/$1" >"$work/$3"
{% endif %}
  [ "$(sha256 <"$work/$3")" = "$2" ] || fail "MISMATCH: $3 does not match its sha256."
{% endif %}
}
fetch "$output" "$output" payloads
digest=$(printf %s "$exit_code" | cat - "$work/payloads" | sha256)
