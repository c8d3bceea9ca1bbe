"""One AWS service's client, with short timeouts and retries that know what may have landed."""

import logging
import os
import threading
from collections.abc import Iterator
from typing import Any

import boto3
import botocore.loaders
import botocore.session
import tenacity
from botocore.config import Config

from keyturn.cloud.aws_errors import FAILURES, CallFailed, explain
from keyturn.errors import BadInput

ATTEMPTS = 5
BACKOFF = tenacity.wait_random_exponential(multiplier=0.25, max=2)
# No attempt starts later than this after the first.
_RETRY_SECONDS = 8

_CONFIG = Config(
    connect_timeout=3,
    read_timeout=7,
    # boto3's own retries would hide an attempt that may have landed.
    retries={"mode": "standard", "total_max_attempts": 1},
    max_pool_connections=64,
    # Some S3-compatible stores take the default checksum trailers for part of the object.
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
)
_IAM_ACTIONS = {
    "list_objects_v2": "ListBucket",
    "head_object": "GetObject",
    "create_multipart_upload": "PutObject",
    "upload_part": "PutObject",
    "complete_multipart_upload": "PutObject",
}
# AWS's API descriptions take many megabytes, so all clients share one copy.
_DESCRIPTIONS = botocore.loaders.create_loader()
_MAKING_A_CLIENT = threading.Lock()

# Its warning of a failed renewal holds the secret path of a container's credentials.
logging.getLogger("botocore.credentials").setLevel(logging.ERROR)


class Service:
    """Safe to share between threads."""

    def __init__(self, name: str) -> None:
        self._name = name
        try:
            self._session = _session()
            self.client = self.make_client()
        except (*FAILURES, ValueError) as error:
            raise BadInput(
                f"cannot set up a client for AWS ({type(error).__name__}). Check the credentials, "
                "AWS_PROFILE, AWS_REGION and AWS_ENDPOINT_URL."
            ) from None
        self.region: str = self.client.meta.region_name

    def make_client(self, **options: Any) -> Any:
        """A bare client with the same credentials. `options` are those of botocore's Config."""
        with _MAKING_A_CLIENT:
            return self._session.client(self._name, config=_CONFIG.merge(Config(**options)))

    def call(self, operation: str, expect: str | None = None, /, **parameters: Any) -> Any:
        """Raises CallFailed. A reply that lacks the field `expect` is not the service's."""
        may_have_landed = False
        for attempt in tenacity.Retrying(
            retry=tenacity.retry_if_exception(lambda e: isinstance(e, CallFailed) and e.passing),
            stop=tenacity.stop_after_attempt(ATTEMPTS) | tenacity.stop_before_delay(_RETRY_SECONDS),
            wait=BACKOFF,
            reraise=True,
        ):
            with attempt:
                try:
                    reply = self._attempt(operation, expect, parameters)
                except CallFailed as failure:
                    may_have_landed |= failure.may_have_landed
                    failure.may_have_landed = may_have_landed
                    raise
        return reply

    def _attempt(self, operation: str, expect: str | None, parameters: dict[str, Any]) -> Any:
        name = _IAM_ACTIONS.get(operation) or self.client.meta.method_to_api_mapping[operation]
        action = f"{self._name}:{name}"
        try:
            reply = getattr(self.client, operation)(**parameters)
        except FAILURES as error:
            raise explain(action, error) from None
        if expect and expect not in reply:
            raise CallFailed(
                f"the answer to {action} lacks {expect}. Check the proxy and AWS_ENDPOINT_URL.",
                may_have_landed=True,
            )
        return reply

    def pages(
        self, operation: str, expect: str, token: str, /, **parameters: Any
    ) -> Iterator[dict[str, Any]]:
        """Only the lack of a token ends a listing: a page may be empty and still have a next."""
        seen = set()
        while True:
            yield (page := self.call(operation, expect, **parameters))
            following = page.get("Next" + token.removeprefix("Next"))
            if not following and not page.get("IsTruncated"):
                return
            if not following or following in seen:
                raise CallFailed("the listing does not lead to its end. Check AWS_ENDPOINT_URL.")
            seen.add(following)
            parameters[token] = following


def _session() -> Any:
    core = botocore.session.Session()
    core.register_component("data_loader", _DESCRIPTIONS)
    core.set_config_variable("sts_regional_endpoints", "regional")
    # The `aws` command prefers AWS_REGION, which boto3 does not read.
    region = os.environ.get("AWS_REGION") or None
    session = boto3.Session(botocore_session=core, region_name=region)
    if not session.region_name:
        raise BadInput("no AWS region is set. Set AWS_REGION, or name one in your AWS profile.")
    if session.get_credentials() is None:
        raise BadInput(
            "no AWS credentials were found. Give the task or pod a role, or set AWS_PROFILE."
        )
    return session
