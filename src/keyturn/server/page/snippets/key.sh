{% extends "_base.sh" %}
{% block summary %}Make a signing key unless there is one, and pin it. Nothing is overwritten.{% endblock %}
{% block main %}
  local pin held
  check_outside {{ vault.path }}
  check_outside {{ store.path }}
  printf '\nSigning key: %s\nVault:       %s\n' "$place" "$vault"
  confirm 'Is that your vault? Make the key if there is none, and pin it?'
  if key=$(fetch_key 2>/dev/null) && [ -n "$key" ]; then
    echo 'There is a key already, and it is left as it is.'
  else
    make_key
  fi
  open_key
  pin=key-${signer:7:12}
  held=$(get "pins/$pin") || fail "Cannot read $vault."
  if [ -z "$held" ]; then
    add "pins/$pin" "$(pem | openssl pkey -pubout)" || fail "Cannot write in $vault."
  elif [[ $held != *"$public"* ]]; then
    fail "Another pin is named $pin, and it is left as it is."
  fi
  echo "$signer is pinned as $pin. Go back to the page."
{% endblock %}
{% block parts %}
check_outside() {
  local own=$at readable=$1
  if [[ $place != *://* && $1 == /* ]]; then
    own=$(resolve "$place") readable=$(resolve "$1")
  fi
  case $own in "$readable"/* | "$readable"-identity | "$readable"-trust)
    fail "Your agent could read $place. Set KEYTURN_KEY to a place elsewhere." ;;
  esac
}
# Where a path leads, through linked folders and folders that are yet to be made.
resolve() (
  parent=$(dirname -- "$1") name=$(basename -- "$1")
  if [ "$parent" = "$1" ]; then cd -P "$1" && pwd -P; exit; fi
  parent=$(resolve "$parent")
  case $name in
    .) echo "$parent" ;;
    ..) dirname "$parent" ;;
    *) if cd -P "${parent%/}/$name" 2>/dev/null; then pwd -P; else echo "${parent%/}/$name"; fi ;;
  esac
)
make_key() {
  key=$(openssl genpkey -algorithm ed25519 \
    ${KEYTURN_KEY_PASSPHRASE:+-aes-256-cbc -pass env:KEYTURN_KEY_PASSPHRASE})
  pem | store_key || fail "Cannot store a key at $place. Nothing was pinned."
  [ -n "${KEYTURN_KEY_PASSPHRASE:-}" ] ||
    echo 'The new key has no passphrase: whoever can read it can sign as you.'
}
store_key() {
  case $place in
    ssm://*) aws ssm put-parameter --name "$at" --type SecureString --tier Standard \
      ${KEYTURN_KMS_KEY:+--key-id "$KEYTURN_KMS_KEY"} \
      --no-overwrite --value file:///dev/stdin >/dev/null ;;
    k8s://*) kubectl create namespace "${at%%/*}" </dev/null >/dev/null 2>&1 || true
      kubectl -n "${at%%/*}" create secret generic "${at#*/}" \
        --from-file=key.pem=/dev/stdin >/dev/null ;;
    *) (umask 077; set -C; mkdir -p -- "$(dirname -- "$place")" && cat >"$place") ;;
  esac
}

{% include "_vault.sh" %}
{% endblock %}
