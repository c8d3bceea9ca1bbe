[ -r "$place" ] && key=$(<"$place")
{% if vault.kind == "ssm" %}
[[ $place == ssm://* ]] && key=$(get "${place#ssm://}" || true)
{% elif vault.kind == "k8s" %}
[[ $place == k8s://* ]] && key=$(get "${place#k8s://}" 'key\.pem' || true)
{% endif %}
