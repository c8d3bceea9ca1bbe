{# Where the vault is, in words. It is shown before anything is written there. #}
{% if vault.kind == "ssm" and vault.region %}
where="region $region of AWS account $(cloud sts get-caller-identity --query Account || true)"
{% elif vault.kind == "ssm" %}
where="${region:-your region} of account $(cloud sts get-caller-identity --query Account || true)"
{% elif vault.kind == "k8s" %}
where="context $context, $(kube "$vault" config view --minify -o 'jsonpath={..server}' || true)"
{% else %}
[ -d "$vault" ] || fail "There is no $vault here. Run this where the vault is."
where="on $(uname -n)"
{% endif %}
