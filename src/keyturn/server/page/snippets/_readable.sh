{% if vault.kind == "ssm" %}
[[ $place == ssm://* && $(cloud ssm describe-parameters \
  --parameter-filters "Key=Name,Values=${place#ssm://}") == *alias/aws/* ]] &&
  echo 'WARNING: your key is under aws/ssm, where others can read it.'
{% endif %}
