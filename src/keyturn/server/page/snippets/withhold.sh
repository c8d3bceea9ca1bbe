{% extends "_output.sh" %}
{% set uses_vault = true %}
{% block summary %}Revokes the command in your vault, and signs that its output stays with you.{% endblock %}
{% block show %}
{% include "_revoke.sh" %}
{% include "_fetch.sh" %}
{% endblock %}
{% block size %}{% endblock %}
{% block decision %}reject{% endblock %}
{% block question %}'Sign, and withhold this output? Your agent then deletes it.'{% endblock %}
