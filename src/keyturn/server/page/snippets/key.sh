{% extends "_base.sh" %}
{% set uses_vault = true %}
{% block summary %}Makes a signing key unless there is one, and pins it. It overwrites nothing.{% endblock %}
{% block values %}
{% if vault.kind != "file" %}
install={{ command.install_id }}
{% endif %}
{% if store.kind == "file" %}
store={{ store.path }}
{% endif %}
{% endblock %}
{% block functions %}
new_key() { openssl genpkey -algorithm ed25519 \
  ${KEYTURN_KEY_PASSPHRASE:+-aes-256-cbc -pass env:KEYTURN_KEY_PASSPHRASE}; }
{% endblock %}
{% block main %}

# The key must be where your agent cannot read it.
case $place in
{% if vault.kind == "ssm" %}
  "ssm://$vault"/*) fail 'Your agent could read a key there. Set KEYTURN_KEY elsewhere.' ;;
  ssm:///*) ;;
{% elif vault.kind == "k8s" %}
  "k8s://$vault"-identity | "k8s://$vault"-trust) fail 'Your agent could read a key there.' ;;
  k8s://*/*) ;;
{% endif %}
  *'PRIVATE KEY'* | *:* | *../* | \~*) fail 'KEYTURN_KEY must be a plain path{% if vault.kind == "ssm" %}, or ssm:///NAME{% elif vault.kind == "k8s" %}, or k8s://NS/NAME{% endif %}.' ;;
esac
{% if "file" in (vault.kind, store.kind) %}
folder=$place; until [ -d "$folder" ]; do folder=$(dirname -- "$folder"); done
folder=$(cd -P -- "$folder" && pwd)
{% if vault.kind == "file" %}
[[ $folder/ != "$(cd -P "$vault" && pwd || echo -)"/* ]] || fail "Your agent could read $place."
{% endif %}
{% if store.kind == "file" %}
[[ $folder/ != "$(cd -P "$store" && pwd || echo -)"/* ]] || fail "Your agent could read $place."
{% endif %}
{% endif %}
{% include "_where.sh" %}
{% include "_readable.sh" %}
confirm "Keep a key at $place, and pin it in $vault ($where)?"

{% include "_key.sh" %}
{% if vault.kind == "ssm" %}
if [[ -z ${key:-} && $place == ssm://* ]]; then
  kms=${KEYTURN_KMS_KEY:-$(cloud ssm describe-parameters --query 'Parameters[].[KeyId]' \
    --parameter-filters "Key=Name,Values=$vault/identity" | grep -E "^[^:]*$|:${where##* }:" || :)}
  [[ $kms =~ ^(None)?$|(^|alias/)aws/ ]] && fail 'Set KEYTURN_KMS_KEY to a KMS key of your own.'
  key=$(new_key)
  echo "$key" | cloud ssm put-parameter --name "${place#ssm://}" --type SecureString \
    --tier Standard --key-id "$kms" --no-overwrite --value file:///dev/stdin >/dev/null
elif [ -z "${key:-}" ]; then
{% elif vault.kind == "k8s" %}
if [[ -z ${key:-} && $place == k8s://* ]]; then
  key=$(new_key) secret=${place#k8s://}
  kube "$secret" create namespace "${secret%/*}" --field-manager=keyturn &>/dev/null || true
  echo "$key" | kube "$secret" create secret generic "${secret#*/}" --field-manager=keyturn \
    --from-file=key.pem=/dev/stdin
elif [ -z "${key:-}" ]; then
{% else %}
if [ -z "${key:-}" ]; then
{% endif %}
  key=$(new_key)
  (umask 077; set -C; mkdir -p -- "$(dirname -- "$place")" && echo "$key" >"$place")
fi
[[ $key == *ENCRYPTED* ]] || echo 'The key has no passphrase: whoever reads it can sign as you.'
{% include "_open.sh" %}
[[ $public == MCowBQYDK2VwAyEA* ]] || fail "$place is not an Ed25519 key."

pin=key-${signer:7:12} pem=$(echo "$key" | openssl pkey -pubout)
{% if vault.kind == "ssm" %}
cloud ssm put-parameter --name "$vault/trust/pins/$pin" --type String --tier Standard \
  --no-overwrite --value="$pem" >/dev/null || true
held=$(get "$vault/trust/pins/$pin")
{% elif vault.kind == "k8s" %}
held=$(get "$vault-trust" "pins\\.$pin")
[ -n "$held" ] || kube "$vault" patch secret "${vault#*/}-trust" --field-manager=keyturn \
  -p "{\"data\":{\"pins.$pin\":\"$(echo "$pem" | openssl base64 -A)\"}}" >/dev/null
held=$(get "$vault-trust" "pins\\.$pin")
{% else %}
entry=$vault/trust/pins/$pin
[ -e "$entry" ] || (umask 022; set -C; mkdir -p "${entry%/*}" && echo "$pem" >"$entry")
held=$(<"$entry")
{% endif %}
[[ $held == *"$public"* ]] || fail "Another pin is named $pin, and it is left as it is."
echo "$signer is pinned as $pin in $vault ($where). Go back to the page."
{% endblock %}
