"""AWS on loopback: moto for SSM and STS, and SeaweedFS, which checks signatures, for S3."""

import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass

import pytest

from tests.support.processes import free_port, program, wait_for

REGION = "us-east-1"
# SeaweedFS checks these. moto takes any, so one environment serves both.
KEY_ID, SECRET = "dummy", "dummy"

# One request at a time, because moto checks that a name is free and takes it without a lock.
_MOTO = """
import gc, sys
gc.set_threshold(50_000)
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import run_simple
run_simple("127.0.0.1", int(sys.argv[1]), DomainDispatcherApplication(create_backend_app))
"""


@dataclass
class Emulator:
    port: int
    services: tuple[str, ...]
    bucket: str | None = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def env(self):
        return {f"AWS_ENDPOINT_URL_{service.upper()}": self.url for service in self.services} | {
            "AWS_ACCESS_KEY_ID": KEY_ID,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": REGION,
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def client(self, service, region=REGION):
        import boto3
        from botocore.config import Config

        config = Config(
            signature_version="s3v4" if service == "s3" else None,
            request_checksum_calculation="when_required",
            retries={"total_max_attempts": 1},
        )
        return boto3.client(
            service,
            region,
            endpoint_url=self.url,
            aws_access_key_id=KEY_ID,
            aws_secret_access_key=SECRET,
            config=config,
        )

    def kms_key_of(self, name, region):
        """A SecureString's KMS key, or None if there is no such parameter."""
        named = [{"Key": "Name", "Values": [name]}]
        found = self.client("ssm", region).describe_parameters(ParameterFilters=named)
        return next((each["KeyId"] for each in found["Parameters"]), None)

    def use(self, monkeypatch):
        """Point this process's clients here."""
        for name, value in self.env.items():
            monkeypatch.setenv(name, value)


@pytest.fixture(scope="session")
def moto(tmp_path_factory):
    port = free_port()
    with _serving([sys.executable, "-c", _MOTO, str(port)], port, tmp_path_factory.mktemp("moto")):
        emulator = Emulator(port, ("ssm", "sts", "kms", "iam"))
        # Its first answers can take longer than the product waits.
        emulator.client("ssm").put_parameter(Name="/warm", Value="x", Type="SecureString")
        emulator.client("sts").get_caller_identity()
        yield emulator


@pytest.fixture(scope="session")
def seaweed(tmp_path_factory):
    weed, folder = program("weed"), tmp_path_factory.mktemp("weed")
    credentials = [{"accessKey": KEY_ID, "secretKey": SECRET}]
    identity = {"name": "test", "credentials": credentials, "actions": ["Admin", "Read", "Write"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    parts = ("master", "volume", "filer", "s3")
    flags = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
    ports = {flag: free_port() for flag in flags}
    command = [
        *(weed, "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
        *("-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=100"),
        *("-filer.localSocket=f.sock", "-s3", "-s3.config=s3.json", "-s3.localSocket=s.sock"),
        *("-s3.port.iceberg=0", "-s3.port.lance=0"),
        *(f"-{flag}={port}" for flag, port in ports.items()),
    ]
    with _serving(command, ports["s3.port"], folder, WEED_S3_SSE_KEY="dummy"):
        emulator = Emulator(ports["s3.port"], ("s3",), "keyturn-test")
        s3 = emulator.client("s3")
        wait_for(lambda: _takes_writes(s3, emulator.bucket), "SeaweedFS to take a write", 90)
        yield emulator


@contextmanager
def _serving(command, port, folder, **env):
    def listening():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with (log := folder / "server.log").open("wb") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | env, stdout=output, stderr=output
        )
    try:
        wait_for(listening, f"{folder.name} to listen", 90)
        yield
    finally:
        # SeaweedFS takes 15 s to obey SIGTERM.
        process.kill()
        process.wait()


def _takes_writes(s3, bucket):
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        if not s3.list_buckets()["Buckets"]:
            s3.create_bucket(Bucket=bucket)
        s3.put_object(Bucket=bucket, Key="ready", Body=b"x" * 4096)
        s3.delete_object(Bucket=bucket, Key="ready")
    except (BotoCoreError, ClientError):
        return False
    return True
