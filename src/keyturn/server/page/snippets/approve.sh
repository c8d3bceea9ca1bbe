{% extends "_base.sh" %}
{% block summary %}Show the request, and sign that it may run once.{% endblock %}
{% block main %}
  show_request
  decide approve 'Sign, and let this command run?'
  print_signature
{% endblock %}
{% block parts %}{% include "_request.sh" %}{% endblock %}
{% block data %}
request={{ request.raw }}
{% endblock %}
