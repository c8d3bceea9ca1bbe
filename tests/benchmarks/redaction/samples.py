"""Labelled samples of operations output, for measuring a tool that masks secrets.

Each shape is a template under a "== kind shape" heading. <!name> draws a fake secret and labels
it; <~name> draws a harmless value. A trailing backslash joins two source lines. Every value is
made at run time from a seeded generator, and none is a real credential.

A model wrote and labelled the samples, without sight of the rules.
"""

import base64
import json
import random
import re
import string
import uuid
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

TEMPLATE_FILES = ("with_secrets.txt", "clean.txt")
INSTANCES = 3
ALNUM = string.ascii_letters + string.digits
URLSAFE = ALNUM + "-_"
BASE32 = string.ascii_uppercase + "234567"
WORDS = [
    "maple",
    "harbor",
    "otter",
    "winter",
    "copper",
    "falcon",
    "meadow",
    "lantern",
    "pepper",
    "walrus",
    "cactus",
    "marble",
]
APPS = ["billing", "checkout", "ingest", "gateway", "scheduler", "reports", "catalog", "notifier"]


@dataclass(frozen=True)
class Sample:
    kind: str
    shape: str
    text: str
    secrets: tuple[str, ...]


class Faker(random.Random):
    """A seeded source of the pieces that fake values are made from."""

    def chars(self, count, alphabet=ALNUM):
        return "".join(self.choices(alphabet, k=count))

    def hex(self, count):
        return self.chars(count, "0123456789abcdef")

    def digits(self, count):
        return self.chars(1, "123456789") + self.chars(count - 1, string.digits)

    def b64(self, size):
        return encode(self.randbytes(size))

    def human(self):
        first, second = self.sample(WORDS, 2)
        return self.choice(
            [
                f"{first.title()}{self.randint(2015, 2025)}!",
                f"{first}{self.digits(3)}",
                f"{first.title()}_{second.title()}{self.digits(1)}",
                f"{first.replace('a', '4').replace('e', '3').replace('o', '0')}-{second}",
            ]
        )

    def password(self):
        return self.human() if self.random() < 0.6 else self.chars(self.randint(12, 28))

    def jwt(self):
        header = {"alg": "RS256", "kid": self.hex(16)}
        claims = {"sub": self.choice(APPS), "exp": int("17" + self.digits(8))}
        parts = [json.dumps(part, separators=(",", ":")).encode() for part in (header, claims)]
        parts.append(self.randbytes(128))
        return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)

    def timestamp(self):
        date = f"2025-{self.randint(1, 12):02}-{self.randint(1, 28):02}"
        return f"{date}T{self.randrange(24):02}:{self.randrange(60):02}:{self.randrange(60):02}Z"

    def pem(self, label):
        return "\n".join(
            [fence("BEGIN", label), self.b64(48), self.b64(48), self.b64(19), fence("END", label)]
        )


def encode(data):
    return base64.b64encode(data).decode()


def fence(edge, label):
    return f"{'-' * 5}{edge} {label}{'-' * 5}"


VALUES = {
    "app": lambda f: f.choice(APPS),
    "pod": lambda f: f"{f.choice(APPS)}-{f.hex(9)}-{f.chars(5, 'bcdfghjklmnpqrstvwxz2456789')}",
    "host": lambda f: f"{f.choice(APPS)}.prod.example.com",
    "ip": lambda f: f"10.{f.randrange(256)}.{f.randrange(256)}.{f.randint(1, 254)}",
    "time": Faker.timestamp,
    "n": lambda f: f.digits(f.randint(2, 4)),
    "account": lambda f: f.digits(12),
    "uuid": lambda f: str(uuid.UUID(int=f.getrandbits(128), version=4)),
    "dashes": lambda f: "-" * 5,
    "private": lambda f: "PRIVATE" + " KEY",
    "pw": Faker.password,
    "human": Faker.human,
    "letters": lambda f: "".join(f.sample(WORDS, 2)),
    "phrase": lambda f: " ".join(f.sample(WORDS, 4)),
    "symbols": lambda f: f.chars(4) + f.choice("#&;,") + f.chars(5) + f.choice("(*%^") + f.chars(4),
    "urlpw": lambda f: quote(f.human() + "@/" + f.chars(3), safe=""),
    "atpw": lambda f: f.choice(WORDS).title() + "@" + f.digits(4),
    "pin": lambda f: f.digits(8),
    "encodedpw": lambda f: encode(f.password().encode()),
    "basic": lambda f: encode(f"{f.choice(APPS)}:{f.password()}".encode()),
    "jwt": Faker.jwt,
    "awsid": lambda f: "AK" + "IA" + f.chars(16, BASE32),
    "awstempid": lambda f: "AS" + "IA" + f.chars(16, BASE32),
    "roleid": lambda f: "AR" + "OA" + f.chars(17, BASE32),
    "awssession": lambda f: "IQoJb3Jp" + "Z2luX2Vj" + f.b64(220),
    "github": lambda f: "gh" + f.choice("pso") + "_" + f.chars(36),
    "githubfine": lambda f: "github" + "_pat_" + "11" + f.chars(20) + "_" + f.chars(59),
    "gitlab": lambda f: "gl" + "pat-" + f.chars(20, URLSAFE),
    "runner": lambda f: "gl" + "rt-" + f.chars(20, URLSAFE),
    "slack": lambda f: "xo" + f"xb-{f.digits(12)}-{f.digits(13)}-{f.chars(24)}",
    "slackpath": lambda f: f"T{f.chars(8, BASE32)}/B{f.chars(10, BASE32)}",
    "stripe": lambda f: f.choice(["sk", "rk"]) + "_live_" + f.chars(f.choice([24, 99])),
    "webhook": lambda f: "wh" + "sec_" + f.chars(32),
    "google": lambda f: "AI" + "zaSy" + f.chars(33, URLSAFE),
    "googleoauth": lambda f: "ya" + "29.a0" + f.chars(120, URLSAFE),
    "googleclient": lambda f: "GOC" + "SPX-" + f.chars(28, URLSAFE),
    "azureclient": lambda f: f.chars(3) + "8Q" + "~" + f.chars(34, URLSAFE + "~."),
    "azuresig": lambda f: quote(f.b64(32), safe=""),
    "npm": lambda f: "np" + "m_" + f.chars(36),
    "pypi": lambda f: "py" + "pi-" + "AgEIcHlw" + "aS5vcmc" + f.chars(140, URLSAFE),
    "openai": lambda f: "sk" + "-proj-" + f.chars(156, URLSAFE),
    "anthropic": lambda f: "sk" + "-ant-" + "api03-" + f.chars(93, URLSAFE) + "AA",
    "vault": lambda f: "hv" + "s." + "CAES" + f.chars(91, URLSAFE),
    "sendgrid": lambda f: "S" + f"G.{f.chars(22, URLSAFE)}.{f.chars(43, URLSAFE)}",
    "huggingface": lambda f: "h" + "f_" + f.chars(34, string.ascii_letters),
    "docker": lambda f: "dckr" + "_pat_" + f.chars(27, URLSAFE),
    "grafana": lambda f: "gl" + f"sa_{f.chars(32)}_{f.hex(8)}",
    "age": lambda f: "AGE-SECRET" + "-KEY-1" + f.chars(58, "QPZRY9X8GF2TVDW0S3JN54KHCE6MUA7L"),
    "bootstrap": lambda f: f"{f.chars(6)}.{f.chars(16)}".lower(),
    "bcrypt": lambda f: "$2" + "y$10$" + f.chars(53, ALNUM + "./"),
    "encodedkey": lambda f: encode(f.pem("RSA PRIVATE" + " KEY").encode()),
    "encodedcert": lambda f: encode(f.pem("CERTIFICATE").encode()),
    "derstart": lambda f: "MII" + "E" + f.b64(45),
    "sshpublic": lambda f: encode(b"\0\0\0\x0bssh-ed25519\0\0\0\x20" + f.randbytes(32)),
}

# Sized values: hex_32 and alnum_32 count characters; b64_32 counts the bytes encoded.
SIZED = {"hex": Faker.hex, "alnum": Faker.chars, "b64": Faker.b64}


def render(kind, shape, template, instance):
    """Fill one template, noting each secret as it is drawn."""
    faker = Faker(f"{kind}/{shape}/{instance}")
    secrets = []

    def fill(match):
        mark, name = match.groups()
        family, _, size = name.partition("_")
        value = SIZED[family](faker, int(size)) if size else VALUES[name](faker)
        if mark == "!":
            secrets.append(value)
        return value

    text = re.sub(r"<([!~])(\w+)>", fill, template)
    return Sample(kind, shape, text, tuple(secrets))


def samples() -> list[Sample]:
    """Every shape, drawn INSTANCES times; the same list on every call."""
    result = []
    source = "".join(Path(__file__).with_name(name).read_text() for name in TEMPLATE_FILES)
    for block in f"\n{source}".replace("\\\n", "").split("\n== ")[1:]:
        heading, template = block.rstrip("\n").split("\n", 1)
        kind, name = heading.split()
        result += [render(kind, f"{kind}/{name}", template, i) for i in range(INSTANCES)]
    return result
