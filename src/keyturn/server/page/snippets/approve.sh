{% extends "_sign.sh" %}
{% block summary %}Shows the request, and signs that it may run once.{% endblock %}
{% block subject %}
cmd={{ command.cmd_id }}
link={{ link }}
digest={{ request.sha256 }}
{% endblock %}
{% block show %}
# Fetch the request, check it, and show it. cat -v spells out all but plain ASCII.
{% include "_request.sh" %}
{% endblock %}
{% block check_key %}
{% include "_readable.sh" %}
{% endblock %}
{% block statement %}
{"applianceId":"$appliance","approver":"$name","at":"$(date -u +%FT%TZ)","cmdId":"$cmd",\
"commandSha256":"$digest","decision":"{% block decision %}approve{% endblock %}","installId":"$install","reason":"$reason",\
"signer":"$signer","signerKey":"$public","type":"commandDecision"}
{% endblock %}
{% block question %}'Sign, and let this command run?'{% endblock %}
