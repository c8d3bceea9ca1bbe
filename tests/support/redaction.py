"""Output with made-up secrets in it, and ways to put it through redaction.

Tokens are built from pieces, so that no secret scanner finds one in the repository.
"""

import json
import re
import string
from base64 import b64encode
from random import Random

from keyturn.redaction import Redactor

ALNUM = string.ascii_letters + string.digits
HEX = "0123456789abcdef"
CAPITALS = string.ascii_uppercase + string.digits


def noise(length, alphabet=ALNUM):
    return "".join(Random(length).choices(alphabet, k=length))


def encoded(text):
    return b64encode(text.encode()).decode()


def pem(kind, body):
    return f"-----BEGIN {kind}-----\n{body}\n-----END {kind}-----\n"


def redact(*chunks, builtin=True, **options):
    """Return the redacted stream and the counts."""
    redactor = Redactor(builtin=builtin, **options)
    return b"".join([*map(redactor.feed, chunks), redactor.finish()]), redactor.counts


def unmarked(case):
    return re.sub("[«»]", "", case).encode()


def masked(case, name):
    return re.sub("«[^»]*»", f"[REDACTED:{name}]", case).encode()


KEY = "PRIVATE" + " KEY"
KEY_LINES = [noise(64 + n)[:64] for n in range(4)]
BODY = "\n".join([*KEY_LINES, "c2hvcnQ="])
ESCAPED_BODY = json.dumps(BODY)[1:-1]
AWS_ID = "AK" + "IA" + noise(16, CAPITALS)
JWT = ".".join([encoded('{"alg":"HS256"}'), encoded('{"sub":"user1"}'), noise(43)])

TOKENS = {
    "keyturn-token": [f"kt{kind}_{noise(48, HEX)}" for kind in "vil"],
    "aws-access-key-id": [AWS_ID],
    "aws-session-token": ["IQoJb3Jp" + "Z2lu" + noise(300)],
    "google-api-key": ["AI" + "za" + noise(35)],
    "google-oauth": ["ya" + "29." + noise(90), "GOC" + "SPX-" + noise(28)],
    "github-token": ["gh" + "p_" + noise(36), "github" + "_pat_" + noise(22) + "_" + noise(59)],
    "gitlab-token": ["gl" + "pat-" + noise(20)],
    "slack-token": ["xo" + "xb-1234567890-1234567890-" + noise(24)],
    "stripe-key": ["sk" + "_live_" + noise(24), "wh" + "sec_" + noise(32)],
    "anthropic-key": ["sk-" + "ant-api03-" + noise(95)],
    "openai-key": ["sk-" + "proj-" + noise(100), "sk-" + noise(48)],
    "hugging-face-token": ["hf" + "_" + noise(34)],
    "vault-token": ["hv" + "s." + noise(90)],
    "terraform-token": ["atlas" + "v1." + noise(67)],
    "npm-token": ["npm" + "_" + noise(36)],
    "pypi-token": ["pypi" + "-AgE" + noise(150)],
    "docker-token": ["dckr" + "_pat_" + noise(27)],
    "sendgrid-key": ["SG" + f".{noise(22)}.{noise(43)}"],
    "digitalocean-token": ["dop" + "_v1_" + noise(64, HEX)],
    "shopify-token": ["shp" + "at_" + noise(32, HEX)],
    "databricks-token": ["da" + "pi" + noise(32, HEX)],
    "grafana-token": ["gl" + "sa_" + noise(32) + "_" + noise(8, HEX)],
    "new-relic-key": ["NR" + "AK-" + noise(27, CAPITALS)],
    "tailscale-key": ["ts" + "key-auth-" + noise(12) + "-" + noise(32)],
    "atlassian-token": ["AT" + "ATT3" + noise(186)],
    "doppler-token": ["dp" + ".st.dev." + noise(43)],
    "sentry-token": ["sntry" + "u_" + noise(64, HEX)],
    "azure-client-secret": ["abc8" + "Q~" + noise(34)],
    "telegram-token": ["123456789" + ":AA" + noise(33)],
    "age-key": ["AGE-SECRET" + "-KEY-1" + noise(58, CAPITALS)],
    "jwt": [JWT],
    "password-hash": ["$2b$12$" + noise(53), "$6$salt$" + noise(86)],
}

# What must be masked stands «between these», under the name of the mask.
SECRETS = {
    **{name: [f"saw «{token}», then" for token in tokens] for name, tokens in TOKENS.items()},
    "aws-secret-key": [
        f'"SecretAccessKey": "«{noise(40)}»",',
        f"aws_secret_access_key «{noise(40)}»",
    ],
    "webhook-url": ["POST https://hooks.slack" + f".com/services/«T01/B02/{noise(24)}» 200"],
    "url-signature": [f"https://b.example/k?X-Amz-Signature=«{noise(64, HEX)}»&x=1"],
    "private-key": [
        pem(KEY, f"«{BODY}»"),
        pem(f"OPENSSH {KEY}", f"«{BODY}»").replace("\n", "\r\n"),
        pem(f"RSA {KEY}", f"«Proc-Type: 4,ENCRYPTED\nDEK-Info: AES-128-CBC,0A\n\n{BODY}»"),
        "tls.key: |\n  " + pem(f"EC {KEY}", f"«{BODY}»").replace("\n", "\n  "),
        f"-----BEGIN {KEY}-----\n«{KEY_LINES[0]}\n{KEY_LINES[1][:30]}» (cut)",
        f"-----BEGIN {KEY}-----\n«{KEY_LINES[0]}\n{KEY_LINES[1][:7]}»",
        f"«{BODY}»\n-----END {KEY}-----",
        f'{{"private_key": "-----BEGIN {KEY}-----\\n«{ESCAPED_BODY}»\\n-----END {KEY}-----\\n"}}',
        f'{{"msg": "-----BEGIN {KEY}-----\\n«{KEY_LINES[0]}\\n{KEY_LINES[1]}»", "n": 1}}',
        f"10:01 -----BEGIN {KEY}-----\n10:01 «{KEY_LINES[0]}\n10:01 {KEY_LINES[1]}»\n10:02 done",
        f"    client-key-data: «{encoded(pem(f'RSA {KEY}', BODY))}»",
        f"Private-Lines: 2\n«{KEY_LINES[0]}\n{KEY_LINES[1]}»\nPrivate-MAC: 00",
        f'{{"kty": "OKP", "x": "{noise(43)}", "d": "«{noise(43)}»"}}',
    ],
    "url-password": [
        "DATABASE_URL=postgres://app:«s3cr3t»@db:5432/shop",
        "redis://:«p@ss:w0rd»@cache:6379 is down",
        "amqp://app:«ab/cd+ef»@mq/",
        "app:«s3cr3t»@tcp(db:3306)/shop",
        f"https://«{noise(32, HEX)}»@errors.example/42",
        f"  DATABASE_URL: «{encoded('postgres://app:s3cr3t@db/shop')}»",
    ],
    "authorization": [
        "> Authorization: Bearer «abc123.def»\r",
        f'{{"authorization":["Basic «{encoded("app:s3cr3t")}»"],"accept":["*/*"]}}',
        f"curl -H 'Authorization: «{noise(32)}»' https://api.example",
        'Proxy-Authorization: Digest «username="app", response="0a1b"»',
    ],
    "session-cookie": [
        f"< Set-Cookie: JSESSIONID=«{noise(32)}»; Path=/",
        f"Cookie: theme=dark; sid=«{noise(32)}»; lang=en",
    ],
    "password-flag": [
        "root 12 0.0 mysqldump -u app -p«s3cr3t» shop",
        "sshpass -p «'s3 cr3t'» ssh -p 22 host",
        "redis-cli -h cache -a «s3cr3t» ping",
        "curl -s -u app:«s3cr3t» https://api.example",
        "openssl rsa -passin pass:«s3cr3t» -in a.pem",
        "worker --db-password «s3cr3t» --verbose",
        "keytool -list -storepass «s3cr3t»",
        "    - --token\n    - «s3cr3t»",
    ],
    "named-secret": [
        "HOME=/root\nDB_PASSWORD=«the two words»\nLANG=C",
        "HOME=/root\0API_TOKEN=«s3cr3t»\0LANG=C",
        'declare -x SMTP_PASS="«s3 \\"cr3t»"',
        "API_KEY_2=«s3cr3t»",
        "PGPASSWORD=«123456»",
        f"MAILER_KEY=«{noise(32, HEX)}»",
        '{"user": "app", "clientSecret": "«s3cr3t»", "n": 1}',
        '{"log": "{\\"password\\":\\"«s3cr3t»\\",\\"n\\":1}"}',
        "{'api_key': '«s3cr3t»', 'n': 1}",
        '"Env": ["PATH=/bin", "MYSQL_ROOT_PASSWORD=«s3cr3t»"]',
        "db:\n  password: «s3cr3t»\n  port: 5432",
        "db:\n  password: |\n«    s3cr3t!\n\n    two: lines»\n  port: 5432",
        "- name: API_TOKEN\n  value: «s3cr3t»\n- name: MODE\n  value: fast",
        '{\n  "name": "DB_PASSWORD",\n  "value": "«s3cr3t»"\n}',
        '"Name": "/shop/db",\n"Type": "SecureString",\n"Value": "«s3cr3t»",',
        "    Environment:\n      DB_PASSWORD:  «s3cr3t»\n      MODE:  fast",
        "spring.datasource.password = «s3cr3t»",
        "java -Ddb.password=«s3cr3t» -jar app.jar",
        "level=info token=«s3cr3t» user=app",
        "GET /v1/items?access_token=«s3cr3t»&page=2 HTTP/1.1",
        "> X-Api-Key: «s3cr3t»\r",
        "Server=db;User Id=app;Password=«s3,cr3t»;Encrypt=true",
        "ALTER ROLE app WITH PASSWORD '«s3cr3t»';",
        '1.5 [0 10.0.0.1:5] "AUTH" "«s3cr3t»"',
        "<password>«s3cr3t»</password>",
        "<name>db.password</name>\n<value>«s3cr3t»</value>",
        "Key         Value\npassword    «s3cr3t»\nusername    app",
        "map[Accept:[*/*] X-Api-Key:[«s3cr3t»] Via:[proxy]]",
        f"Unseal Key 1: «{noise(44)}»",
        f"The first password is «{noise(22)}»",
        "requirepass «s3cr3t»",
        "machine api.example login app password «s3cr3t»",
        "db:5432:shop:app:«s3cr3t»",
    ],
}
CASES = [(name, case) for name, cases in SECRETS.items() for case in cases]

HARMLESS = [
    f"image: shop@sha256:{noise(64, HEX)}",
    f"commit {noise(40, HEX)}",
    "uid: 3f2b8c1e-5d4a-4e6f-9a7b-0c1d2e3f4a5b",
    f"traceparent: 00-{noise(32, HEX)}-{noise(16, HEX)}-01",
    f'"ETag": "\\"{noise(32, HEX)}\\""',
    pem("CERTIFICATE", BODY),
    pem("PUBLIC KEY", BODY),
    f"certificate-authority-data: {encoded(pem('CERTIFICATE', BODY))}",
    f"ssh-ed25519 {noise(68)} app@host",
    f"STRIPE_PUBLIC_KEY={noise(40)}\nGPG_KEY={noise(40, HEX)}\nSORT_KEY=created_at_descending_v2",
    'FATAL: password authentication failed for user "app"',
    "Please change your password before Monday.",
    "cannot read the password: permission denied",
    "could not refresh token: context deadline exceeded",
    "Access denied for user 'app'@'10.0.0.1' (using password: YES)",
    "DB_PASSWORD:  <set to the key 'password' in secret 'db'>  Optional: false",
    "- name: DB_PASSWORD\n  valueFrom:\n    secretKeyRef:\n      key: password\n      name: db",
    "secretName: shop-tls\nexistingSecret: shop-db\nautomountServiceAccountToken: false",
    "/var/run/secrets/kubernetes.io/serviceaccount from kube-api-access-x2x9z (ro)",
    "password:  16 bytes",
    "DB_PASSWORD_FILE=/run/secrets/db\nPWD=/srv/App\nOLDPWD=/root",
    "password: ${DB_PASSWORD}\ntoken: '{{ .Values.token }}'\nsecret: \"\"\napi_key=********",
    "DB_SECRET=arn:aws:secretsmanager:eu-west-1:111122223333:secret:db-AbCdEf",
    "max_tokens=4096 token_ttl=3600 token=512",
    f'"NextToken": "{noise(60)}"',
    "postgres://app@db:5432/shop https://shop.example:8443/users/a@b.example",
    f"REDIS_URL: {encoded('redis://cache:6379/0')}",
    "git@host.example:shop/app.git",
    "mysql -u app -p shop; mkdir -p /srv/app; ssh -p 22 host",
    "docker login --password-stdin",
    "psql --no-password shop",
    "The password is case-sensitive.",
    'WWW-Authenticate: Bearer realm="shop"',
    "root:x:0:0:root:/root:/bin/bash\npasswd:         files systemd",
    "pod/task-runner-7d9f8b6c5d-x2x9z disk-usage-reporter-for-the-nightly-batch-jobs",
]
