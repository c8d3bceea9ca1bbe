# The private key is held in a variable, and reaches openssl through a pipe.
case $place in
  *'PRIVATE KEY'*) fail 'KEYTURN_KEY holds a key itself. Give its place.' ;;
  file:///*) place=$(printf %b "$(printf %s "${place#file://}" | sed 's/%/\\x/g')") ;;
  \~/*) place=$HOME/${place#??} ;;
  ssm:///* | k8s://*/*) ;;
  *://*) fail 'KEYTURN_KEY is a path, ssm:///NAME or k8s://NAMESPACE/NAME.' ;;
esac
at=${place#*://}
fetch_key() {
  case $place in
    ssm://*) aws ssm get-parameter --name "$at" --with-decryption \
      --query Parameter.Value --output text ;;
    k8s://*) kubectl -n "${at%%/*}" get secret "${at#*/}" \
      -o 'jsonpath={.data.key\.pem}' | openssl base64 -d -A ;;
    *) cat -- "$place" ;;
  esac
}
pem() { printf '%s\n' "$key"; }
open_key() {
  key=$(openssl pkey -in <(pem) \
    ${KEYTURN_KEY_PASSPHRASE:+-passin env:KEYTURN_KEY_PASSPHRASE} 2>/dev/null) ||
    fail "$place is not a private key in PEM, or the passphrase is wrong."
  public=$(pem | openssl pkey -pubout -outform DER | openssl base64 -A)
  [[ $public == MCowBQYDK2VwAyEA* ]] || fail "$place is not an Ed25519 key."
  signer=sha256:$(echo "$public" | openssl base64 -d | sha256)
}
