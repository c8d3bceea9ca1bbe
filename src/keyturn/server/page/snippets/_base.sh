{# The frame of every snippet. A snippet may have 60 lines, so each part is only where it is used. #}
LC_ALL=C {% if "ssm" == vault.kind or "s3" == store.kind %}AWS_PAGER= {% endif %}bash /dev/fd/3 3<<'END_KEYTURN'
# {% block summary %}{% endblock %}

set +ax -euo pipefail; unset key
{% block values %}{% endblock %}
{% if vault.kind == "ssm" %}
{% if vault.region %}
vault={{ vault.path }} region={{ vault.region }}
{% else %}
vault={{ vault.path }} region=${AWS_REGION:-${AWS_DEFAULT_REGION:-}}
{% endif %}
[[ ${KEYTURN_VAULT:-} == "ssm://$vault?"* ]] && region=${KEYTURN_VAULT#*"?region="}
place=${KEYTURN_KEY:-ssm:///keyturn-keys/$install/approver}; place=${place%"?region=$region"}
{% elif vault.kind == "k8s" %}
{% if vault.context %}
vault={{ vault.path }} context={{ vault.context }}
{% else %}
vault={{ vault.path }} context=$(kubectl config current-context || true)
{% endif %}
[[ ${KEYTURN_VAULT:-} == "k8s://$vault?"* ]] && context=${KEYTURN_VAULT#*"?context="}
place=${KEYTURN_KEY:-k8s://keyturn-keys/$install}; place=${place%"?context=$context"}
{% else %}
{% if uses_vault is defined %}
vault={{ vault.path }}
{% endif %}
place=${KEYTURN_KEY:-${XDG_CONFIG_HOME:-$HOME/.config}/keyturn/signing-key.pem}
{% endif %}

fail() { echo "keyturn: $*" >&2; exit 1; }
sha256() { openssl dgst -sha256 -r | cut -c1-64; }
confirm() { echo "$1 [yes/no]"; read -r a && [[ $a =~ ^y(es)?$ ]] || fail 'Nothing was signed.'; }
{% block functions %}
ask() { read -rp "$1 " a; echo "${a:-${2:-}}" | sed 's/[[:cntrl:]]/ /g; s/[\\"]/\\&/g'; }
fields() { awk '{ gsub(/"[A-Za-z0-9_]+":/, "\n  &"); print }' | cat -v; }
{% endblock %}
{% if vault.kind == "ssm" %}
cloud() { aws {% if vault.region %}--region "$region"{% else %}${region:+--region "$region"}{% endif %} --output text "$@"; }
get() { cloud ssm get-parameter --name "$1" --with-decryption --query Parameter.Value; }
{% elif vault.kind == "k8s" %}
kube() { kubectl --context "$context" -n "${1%/*}" "${@:2}"; }
get() { kube "$1" get secret "${1#*/}" -o "jsonpath={.data.$2}" | openssl base64 -d -A; }
{% endif %}
[[ $(openssl version) == 'OpenSSL '[3-9]* ]] || fail 'Put OpenSSL 3 first on your PATH.'
{% block main %}{% endblock %}
END_KEYTURN
