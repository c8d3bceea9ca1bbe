key=$(openssl pkey ${KEYTURN_KEY_PASSPHRASE:+-passin env:KEYTURN_KEY_PASSPHRASE} \
  -in <(echo "${key:-}")) || fail 'Cannot read a private key. Is KEYTURN_KEY its place?'
public=$(echo "$key" | openssl pkey -pubout -outform DER | openssl base64 -A)
signer=sha256:$(echo "$public" | openssl base64 -d | sha256)
