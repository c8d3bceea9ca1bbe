# The vendor could drop a signed refusal, but cannot undo this.
revoke() {
  confirm "Revoke $cmd in $vault?"
  if ensure "revoked/$cmd" revoked; then
    echo 'Revoked. Now sign, so that your log and the vendor have your answer.'
  else
    echo 'NOT revoked: your refusal holds only if the vendor passes it on.' >&2
  fi
}

{% include "_vault.sh" %}
