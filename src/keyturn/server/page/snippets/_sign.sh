{% extends "_base.sh" %}
{% block values %}
install={{ command.install_id }} appliance={{ command.appliance_id }}
{% block subject %}{% endblock %}
{% endblock %}
{% block main %}
work=$(mktemp -d); trap 'rm -rf "$work"' EXIT
{% block show %}{% endblock %}

# Sign a statement. Your key stays in memory, and reaches openssl only through pipes.
{% include "_key.sh" %}
{% block check_key %}{% endblock %}
{% include "_open.sh" %}
name=$(ask 'Your name (optional):' "${KEYTURN_APPROVER:-$(id -un)@$(uname -n)}")
reason=$(ask 'Reason, which the vendor can read (optional):')
read -r statement <<END
{% block statement %}{% endblock %}
END
echo "The statement: $statement" | fields
{# A long script or output pushes its own start off the screen, so its size comes last. #}
{% block size %}
echo "Lines in the script above: $(printf %b "$script" | cat -v | grep -c '')"
{% endblock %}
confirm {% block question %}{% endblock %}

printf 'DSSEv1 31 application/vnd.keyturn.v1+json %s %s' ${#statement} "$statement" >"$work/dsse"
sig=$(openssl pkeyutl -sign -rawin -inkey <(echo "$key") -in "$work/dsse" | openssl base64 -A) &&
  [ ${#sig} = 88 ] || fail 'openssl made no signature. Is yours an Ed25519 key?'
payload=$(printf %s "$statement" | openssl base64 -A)
block=$(printf '{"payloadType":"%s","payload":"%s","signatures":[{"keyid":"%s","sig":"%s"}]}' \
  application/vnd.keyturn.v1+json "$payload" "$signer" "$sig" | openssl base64)
{% block signed %}{% endblock %}
printf -- '-----%s KEYTURN SIGNATURE-----\n%s\n' BEGIN "$block" END 'Paste that into the page.'
{% endblock %}
