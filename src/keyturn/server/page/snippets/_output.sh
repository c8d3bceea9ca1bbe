{% extends "_sign.sh" %}
{% block subject %}
cmd={{ command.cmd_id }} exit_code={{ integrity.exit_code }}{% if store.kind == "k8s" %} store='/var/lib/keyturn/store'{% endif %}

output={{ integrity.output_sha256 }}
{% if store.kind == "s3" %}
store={{ "s3://" ~ store.path }}
{% elif store.kind == "file" %}
store={{ store.path }}
{% endif %}
{% endblock %}
{% block statement %}
{"applianceId":"$appliance","approver":"$name","at":"$(date -u +%FT%TZ)","cmdId":"$cmd",\
"decision":"{% block decision %}{% endblock %}","installId":"$install","reason":"$reason","releaseSha256":"$digest",\
"signer":"$signer","signerKey":"$public","type":"outputDecision"}
{% endblock %}
