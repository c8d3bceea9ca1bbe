{% extends "approve.sh" %}
{% set uses_vault = true %}
{% block summary %}Revokes the command in your vault, and signs a rejection.{% endblock %}
{% block show %}
{% include "_revoke.sh" %}
{% include "_request.sh" %}
{% endblock %}
{% block check_key %}{% endblock %}
{% block decision %}reject{% endblock %}
{% block question %}'Sign this rejection?'{% endblock %}
