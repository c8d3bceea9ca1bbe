# Entries below trust/ in your vault. `add` is only for one that `get` did not find.
vault={{ vault.address }}
{% if vault.kind == "ssm" %}
trust={{ vault.path ~ "/trust" }}
get() {
  aws ssm get-parameter --name "$trust/$1" --query Parameter.Value \
    --output text 2>/dev/null || true
}
add() {
  aws ssm put-parameter --name "$trust/$1" --type String --tier Standard \
    --no-overwrite --value="$2" >/dev/null
}
{% elif vault.kind == "k8s" %}
trust() { kubectl -n {{ vault.namespace }} "$1" secret {{ vault.name ~ "-trust" }} "${@:2}"; }
get() {
  trust get -o "jsonpath={.data.${1%/*}\\.${1#*/}}" | openssl base64 -d -A
}
add() {
  local value
  value=$(printf '%s\n' "$2" | openssl base64 -A)
  trust patch -p "{\"data\":{\"${1%/*}.${1#*/}\":\"$value\"}}" >/dev/null
}
{% else %}
root={{ vault.path }}
get() {
  [ -d "$root" ] || fail "There is no $root here. Run this where the vault is."
  cat "$root/trust/$1" 2>/dev/null || true
}
add() (
  umask 022
  mkdir -p "$root/trust/${1%/*}" && new=$(mktemp "$root/trust/.new.XXXXXX") || exit
  trap 'rm -f "$new"' EXIT
  printf '%s\n' "$2" >"$new" && chmod 644 "$new" && ln "$new" "$root/trust/$1"
)
{% endif %}
ensure() {
  local held
  held=$(get "$1") && { [ -n "$held" ] || add "$1" "$2"; }
}
