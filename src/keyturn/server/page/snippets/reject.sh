{% extends "approve.sh" %}
{% block summary %}Show the request, revoke it in your vault, and sign a rejection.{% endblock %}
{% block main %}
  show_request
  revoke
  decide reject 'Sign this rejection?'
  print_signature
{% endblock %}
{% block parts %}
{% include "_revoke.sh" %}

{% include "_request.sh" %}
{% endblock %}
