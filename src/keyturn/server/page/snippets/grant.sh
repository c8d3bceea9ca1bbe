{% extends "_sign.sh" %}
{% set uses_vault = true %}
{% block summary %}Shows the template, signs a pre-approval of it, and writes that in your vault.{% endblock %}
{% block subject %}
link={{ link }}
digest={{ request.template_sha256 }}
level={{ terms.level }} runs={{ terms.runs }} expires={{ expires_at }}
{% if constraints_variable is defined %}
patterns=$(printenv {{ constraints_variable }} | openssl base64 -d) || { echo 'No patterns.'; exit 1; }
{% else %}
patterns=$(echo {{ constraints }} | openssl base64 -d)
{% endif %}
{% endblock %}
{% block show %}
# Fetch the template, check it, and show it. cat -v spells out all but plain ASCII.
json=$(curl -fsS --max-time 30 "$link/template") || fail 'Cannot fetch the template.'
{% include "_show.sh" %}
template=$(printf %s "$json" | sed 's/.*"kind":"script","name"://; s/,"sideEffects":.*//')
grant=grant-$(openssl rand -hex 16)
{% include "_where.sh" %}
{% endblock %}
{% block statement %}
{"applianceId":"$appliance","approver":"$name","at":"$(date -u +%FT%TZ)",\
"constraints":$patterns,"expiresAt":"$expires","grantId":"$grant",\
"installId":"$install","level":"$level","maxRuns":$runs,"reason":"$reason","signer":"$signer",\
"signerKey":"$public","templateName":$template,"templateSha256":"$digest","type":"preApproval"}
{% endblock %}
{% block question %}"Sign, and switch this pre-approval on in $vault ($where)?"{% endblock %}
{% block signed %}
entry=$(printf %s "$statement" | sha256{% if vault.kind == "k8s" %} | openssl base64 -A{% endif %})
{% if vault.kind == "ssm" %}
cloud ssm put-parameter --name "$vault/trust/grants/$grant" --type String --tier Standard \
  --value "$entry" >/dev/null || fail 'Cannot write in the vault, so it is not on.'
{% elif vault.kind == "k8s" %}
kube "$vault" patch secret "${vault#*/}-trust" -p "{\"data\":{\"grants.$grant\":\"$entry\"}}" \
  --field-manager=keyturn >/dev/null || fail 'Cannot write in the vault, so it is not on.'
{% else %}
(umask 022; mkdir -p "$vault/trust/grants" && echo "$entry" >"$vault/trust/grants/$grant") ||
  fail 'Cannot write in the vault, so it is not on.'
{% endif %}
{% endblock %}
