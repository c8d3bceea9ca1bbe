{# Only an entry's name counts. MQ== is 1 in base64. #}
# Revoke it first: the vendor could drop a signed refusal, but cannot undo this.
{% include "_where.sh" %}
{% if vault.kind == "ssm" %}
held=$(cloud ssm describe-parameters --parameter-filters "Key=Name,Values=$vault/identity") &&
  [ -z "$held" ] && echo 'WARNING: this vault holds no identity, so no agent obeys it.'
{% endif %}
confirm "Revoke $cmd in $vault ($where)?"
{% if vault.kind == "ssm" %}
cloud ssm put-parameter --name "$vault/trust/revoked/$cmd" --type String --tier Standard \
  --overwrite --value revoked >/dev/null &&
{% elif vault.kind == "k8s" %}
kube "$vault" patch secret "${vault#*/}-trust" --field-manager=keyturn \
  -p "{\"data\":{\"revoked.$cmd\":\"MQ==\"}}" >/dev/null &&
{% else %}
entry=$vault/trust/revoked/$cmd
[ -e "$entry" ] || (umask 022; set -C; mkdir -p "${entry%/*}" && echo revoked >"$entry") &&
{% endif %}
  echo 'It is written there.' || echo 'NOT revoked: your no holds only if the vendor passes it on.'
