"""boto3 clients that fail quickly, and errors that are safe to log and to show the vendor.

Make each call inside `aws_call`, and read each paginator through `checked_pages`:

    ssm = AwsConnection("ssm").client
    with aws_call("ssm:DeleteParameter"):
        ssm.delete_parameter(Name=name)

The messages of AWS and of boto3 are never passed on: they can hold a value, a session token, an
account's number or the secret path of a container's credentials.
"""

import logging
import os
import random
import re
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from typing import Any

import boto3
import botocore.loaders
import botocore.session
from botocore import exceptions, parsers
from botocore.config import Config
from urllib3.exceptions import HTTPError
from urllib3.util.ssl_match_hostname import CertificateError

from keyturn import tls
from keyturn.errors import BadInput, Unavailable

ATTEMPTS = 5
LONGEST_PAUSE_SECONDS = 2.0
_FIRST_PAUSE_SECONDS = 0.25
# No attempt starts later than this after the first.
_RETRY_SECONDS = 8

_CONFIG = Config(
    connect_timeout=3,
    read_timeout=7,
    # `_pause_before_retry` takes the place of the standard policy, and says why.
    retries={"mode": "standard", "total_max_attempts": 1},
    max_pool_connections=64,
    # Some S3-compatible stores take the default checksum trailers for part of the object.
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
)
# boto3 reads any 200 as success, even a proxy's sign-in page. The service itself sends these.
_REQUIRED_FIELDS = {
    "AssumeRole": "Credentials",
    "CompleteMultipartUpload": "ETag",
    "CreateMultipartUpload": "UploadId",
    "GetCallerIdentity": "Account",
    "GetParameter": "Parameter",
    "GetPublicKey": "PublicKey",
    "HeadObject": "ContentLength",
    "PutObject": "ETag",
    "PutParameter": "Version",
    "Sign": "Signature",
    "UploadPart": "ETag",
}
# Marks a call of which some attempt may have taken effect: first in botocore's context for the
# call, and then in the reply or the exception with which the call ends.
_MAY_HAVE_LANDED = "an attempt may have taken effect"

# Renewing credentials, which any call may do, raises the built-in ones.
_FAILURES = (
    exceptions.BotoCoreError,
    exceptions.ClientError,
    parsers.ResponseParserError,
    HTTPError,
    EOFError,
    OSError,
    RuntimeError,
)
_NEVER_SENT = (
    exceptions.EndpointConnectionError,
    exceptions.ConnectTimeoutError,
    exceptions.CredentialRetrievalError,
    exceptions.ParamValidationError,
)
_NETWORK = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    parsers.ResponseParserError,
    HTTPError,
)
_BUSY = re.compile(r"Throttl|TooMany|SlowDown|RequestTimeout|ConditionalRequestConflict|^409|^429")
_CREDENTIALS = re.compile(r"Token|Signature|AccessKey|UnrecognizedClient")
_RENEW = "Check or renew the AWS credentials in use."
# By the start of an exception's name, since older versions of botocore lack some of these.
_SIGN_IN_STEPS = {
    "LoginInsufficientPermissions": "Allow signin:CreateOAuth2Token in your IAM policy.",
    "Login": "Run `aws login` again.",
    "MissingDependency": "Run `pip install 'boto3[crt]'` where Keyturn is installed.",
    "SSO": "Run `aws sso login`.",
    "UnauthorizedSSO": "Run `aws sso login`.",
    "TokenRetrieval": "Run `aws sso login`.",
    "RefreshWithMFA": "The MFA code was refused, or has lapsed. Run this again, with a new code.",
    "EOFError": "The profile needs an MFA code, and none was typed. Run this at a terminal.",
}
_TAG_SESSION = (
    "EKS Pod Identity passes its session tags on, so it needs sts:TagSession beside "
    "sts:AssumeRole, in the caller's IAM policy and in the trust policy of the role to assume. "
    "Allow both, or turn off the association's session tags."
)
_NEXT_STEPS = {
    "NoSuchBucket": "Create the bucket, or correct KEYTURN_STORE.",
    "InvalidKeyId": "Check that the KMS key exists in this region, and is enabled.",
    "ParameterLimitExceeded": "Delete parameters that this account no longer needs.",
    "RequestTimeTooSkewed": "Set this machine's clock.",
}

# AWS's API descriptions are slow to read, so they outlast a session.
_LOADER = botocore.loaders.create_loader()
# A session is not thread-safe, though its clients are.
_MAKING_A_CLIENT = threading.Lock()

# Its warning of a failed renewal holds the secret path of a container's credentials.
logging.getLogger("botocore.credentials").setLevel(logging.ERROR)


class AwsCallFailed(Unavailable):
    """A call to AWS failed, after any retries.

    `code` is AWS's name for the error, or empty if AWS did not answer. `may_have_landed` says
    whether any attempt may have taken effect, or may yet do so.
    """

    def __init__(self, message: str, code: str = "", *, may_have_landed: bool = False) -> None:
        super().__init__(message)
        self.code = code
        self.may_have_landed = may_have_landed


class _FieldMissing(Exception):
    """A successful reply lacks the field named, so it did not come from the service."""


class AwsConnection:
    """The environment's credentials, a `region`, and a boto3 `client` that threads may share.

    The region is the one given, or else the environment's, or else `fallback_region`. Raises
    BadInput if the environment does not say enough to make a client.
    """

    def __init__(
        self, service: str, region: str | None = None, *, fallback_region: str | None = None
    ) -> None:
        self._service = service
        try:
            self._session = _shared_session()
            self.region: str = region or _usual_region(self._session, fallback_region)
            # First, so that a profile's role is assumed in this region, and so in its partition.
            self.client = self.make_client()
            has_credentials = self._session.get_credentials() is not None
        except (*_FAILURES, ValueError) as error:
            step = "Check the credentials, AWS_PROFILE, AWS_REGION and AWS_ENDPOINT_URL."
            raise BadInput(
                f"cannot set up a client for AWS ({type(error).__name__}). "
                f"{_sign_in_step(error) or step}"
            ) from None
        if not has_credentials:
            raise BadInput(
                "no AWS credentials were found. Give the task or pod a role, or set AWS_PROFILE."
            )

    @cached_property
    def account(self) -> str | None:
        """The number of the credentials' account, or None if STS does not say at the first try."""
        try:
            with aws_call("sts:GetCallerIdentity"):
                account = self.make_advice_client("sts").get_caller_identity()["Account"]
        except (AwsCallFailed, ValueError):
            return None
        return account if re.fullmatch("[0-9]{12}", account) else None

    @property
    def place(self) -> str:
        """Which account and region this is, in words."""
        if self.account is None:
            return f"region {self.region} of an unknown AWS account (STS did not say which)"
        return f"region {self.region} of AWS account {self.account}"

    def make_client(self, **options: Any) -> Any:
        """Make another client with the same credentials. `options` go to botocore's Config."""
        return self._make_client(self._service, _RETRY_SECONDS, options)

    def make_advice_client(self, service: str) -> Any:
        """Make a client that tries each call once, for what is not worth a wait."""
        return self._make_client(service, 0, {})

    def _make_client(self, service: str, retry_seconds: float, options: dict[str, Any]) -> Any:
        config = _CONFIG.merge(Config(**{"region_name": self.region} | options))
        with _MAKING_A_CLIENT:
            client = self._session.client(service, config=config)
        events = client.meta.events
        events.register("before-call", partial(_set_retry_deadline, retry_seconds))
        events.register("needs-retry", _pause_before_retry)
        events.register("after-call", _check_and_mark_reply)
        events.register("after-call-error", _mark_exception)
        return client


@contextmanager
def aws_call(action: str) -> Iterator[None]:
    """Turn whatever boto3 raises into AwsCallFailed. `action` is IAM's name, as `s3:GetObject`."""
    try:
        yield
    except _FieldMissing as field:
        raise AwsCallFailed(
            f"the answer to {action} lacks {field}. Check the proxy and AWS_ENDPOINT_URL.",
            may_have_landed=True,
        ) from None
    except exceptions.ClientError as error:
        raise _explain_error_reply(action, error) from None
    except _FAILURES as error:
        raise _explain_no_reply(action, error) from None


def checked_pages(
    action: str, pages: Iterable[dict[str, Any]], *, required_field: str, next_page_field: str
) -> Iterator[dict[str, Any]]:
    """Yield a paginator's pages, and raise AwsCallFailed unless the listing is complete.

    A paginator goes on past an empty page, as it must. But it takes a reply that is not the
    service's, or a truncated page with no token, for the end, and can follow tokens in a circle.
    """
    seen = set()
    unfinished = True
    with aws_call(action):
        for page in pages:
            if required_field not in page:
                raise _FieldMissing(required_field)
            yield page
            token = page.get(next_page_field)
            unfinished = bool(token or page.get("IsTruncated"))
            if token in seen:
                break
            seen.add(token)
    if unfinished:
        raise AwsCallFailed("the listing does not lead to its end. Check AWS_ENDPOINT_URL.")


def _shared_session() -> Any:
    """Return the process's one session, or a new one if AWS's variables have changed.

    A session asks for its own MFA code, and AWS refuses a code that it has seen.
    """
    variables = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    with _MAKING_A_CLIENT:
        return _session_for(variables)


@lru_cache(maxsize=1)
def _session_for(_variables: frozenset[tuple[str, str]]) -> Any:
    core = botocore.session.Session()
    core.register_component("data_loader", _LOADER)
    core.set_config_variable("sts_regional_endpoints", "regional")
    # botocore's own TLS is no stricter on Python 3.13. But it leaves the TLS of an https:// proxy
    # to urllib3, whose is, unless it is told the proxy's CA.
    if named_ca := core.get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE"):
        core.set_default_client_config(Config(proxies_config={"proxy_ca_bundle": named_ca}))
    return boto3.Session(botocore_session=core)


def _usual_region(session: Any, fallback: str | None) -> str:
    # The `aws` command prefers AWS_REGION, which boto3 does not read.
    region = os.environ.get("AWS_REGION") or session.region_name or fallback
    if not region:
        raise BadInput(
            "no AWS region is set. Set AWS_REGION, or end the address with ?region=REGION"
        )
    return str(region)


def _set_retry_deadline(seconds: float, context: dict[str, Any], **_: Any) -> None:
    context["retry_deadline"] = time.monotonic() + seconds


def _pause_before_retry(
    response: tuple[Any, dict[str, Any]] | None,
    caught_exception: Exception | None,
    attempts: int,
    request_dict: dict[str, Any],
    **_: Any,
) -> float | None:
    """Return the seconds for botocore to wait before it tries again, or None to stop.

    botocore's own policies have no deadline, do not retry SSM's TooManyUpdates or S3's
    ConditionalRequestConflict, and forget whether an earlier attempt may have taken effect.
    """
    context = request_dict["context"]
    if response is None:
        transient = isinstance(caught_exception, _NETWORK)
        may_have_landed = not isinstance(caught_exception, _NEVER_SENT)
    else:
        status, code = _status_and_code(response[1])
        transient = _is_transient(status, code)
        may_have_landed = status >= 500
    if may_have_landed:
        context[_MAY_HAVE_LANDED] = True
    longest = min(_FIRST_PAUSE_SECONDS * 2 ** (attempts - 1), LONGEST_PAUSE_SECONDS)
    pause = random.uniform(0, longest)  # noqa: S311 - jitter
    in_time = time.monotonic() + pause < context["retry_deadline"]
    return pause if transient and attempts < ATTEMPTS and in_time else None


def _check_and_mark_reply(
    parsed: dict[str, Any], model: Any, context: dict[str, Any], **_: Any
) -> None:
    status, _code = _status_and_code(parsed)
    required = _REQUIRED_FIELDS.get(model.name)
    if status < 300 and required and required not in parsed:
        raise _FieldMissing(required)
    if _MAY_HAVE_LANDED in context:
        parsed[_MAY_HAVE_LANDED] = True


def _mark_exception(exception: Exception, context: dict[str, Any], **_: Any) -> None:
    if _MAY_HAVE_LANDED in context:
        exception.add_note(_MAY_HAVE_LANDED)


def _is_marked(error: Exception) -> bool:
    in_reply = isinstance(error, exceptions.ClientError) and _MAY_HAVE_LANDED in error.response
    return in_reply or _MAY_HAVE_LANDED in getattr(error, "__notes__", ())


def _status_and_code(reply: dict[str, Any]) -> tuple[int, str]:
    """Return a reply's HTTP status, and its error code in a form that is safe to show."""
    status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
    code = reply.get("Error", {}).get("Code") or str(status)
    return status, re.sub(r"[^A-Za-z0-9.]", "", code)[:64]


def _is_transient(status: int, code: str) -> bool:
    return status >= 500 or bool(_BUSY.search(code))


def _explain_no_reply(action: str, error: Exception) -> AwsCallFailed:
    kind = type(error).__name__
    if reason := _tls_reason(error):
        message = (
            f"{action} failed in TLS ({reason}). If a proxy or the endpoint has a "
            "private CA, name its file in AWS_CA_BUNDLE. Check AWS_ENDPOINT_URL too."
        )
    elif isinstance(error, _NETWORK):
        step = "Check the network, the proxy, AWS_CA_BUNDLE and AWS_ENDPOINT_URL."
        message = f"{action} got no whole answer ({kind}). {step}"
    else:
        message = f"{action} could not be made ({kind}). {_sign_in_step(error) or _RENEW}"
    may_have_landed = _is_marked(error) or not isinstance(error, _NEVER_SENT)
    return AwsCallFailed(message, may_have_landed=may_have_landed)


def _tls_reason(error: BaseException) -> str | None:
    if failure := tls.failure_in(error):
        return tls.reason(failure)
    # botocore has urllib3 check the host's name, in place of OpenSSL.
    cause: BaseException | None = error
    while cause and not isinstance(cause, CertificateError):
        cause = cause.__context__
    return "hostname mismatch, the certificate is for another name or address" if cause else None


def _sign_in_step(error: Exception) -> str | None:
    kind = type(error).__name__
    return next((step for start, step in _SIGN_IN_STEPS.items() if kind.startswith(start)), None)


def _explain_error_reply(action: str, error: exceptions.ClientError) -> AwsCallFailed:
    status, code = _status_and_code(error.response)
    aws_message = error.response.get("Error", {}).get("Message") or ""
    if error.operation_name.startswith("AssumeRole") and not action.startswith("sts:"):
        step = _RENEW
        if "MultiFactorAuthentication" in aws_message:
            step = "AWS refused the MFA code, and takes each only once. Try again with the next."
        message = f"{action} has no credentials: sts:{error.operation_name} gave {code}. {step}"
        return AwsCallFailed(message, may_have_landed=_is_marked(error))
    if _is_transient(status, code):
        message = f"{action} failed ({code}): the service is busy or at fault. Try again."
    elif code.startswith(("AccessDenied", "403")):
        message = _explain_denial(action, aws_message)
    else:
        step = _RENEW if _CREDENTIALS.search(code) else "Check the address and the region."
        message = f"{action} failed ({code}). {_NEXT_STEPS.get(code, step)}"
    return AwsCallFailed(message, code, may_have_landed=_is_marked(error) or status >= 500)


def _explain_denial(action: str, aws_message: str) -> str:
    """Say which permission is lacking. Only an action's name is taken from AWS's message."""
    named = re.search(r"perform: ((?:kms|s3|ssm|sts):[A-Za-z]{1,64})\b", aws_message)
    if named:
        action = named[1]
    elif "AWSKMS" in aws_message:
        action = f"the KMS key that {action} needs"
    if action == "sts:TagSession":
        return f"AWS denied {action}. {_TAG_SESSION}"
    also = ""
    if action == "s3:GetObject":
        also = ", with s3:ListBucket, without which a missing object is denied too"
    elif action == "sts:AssumeRole":
        also = (
            ", and in the trust policy of the role to assume. "
            "With EKS Pod Identity, allow sts:TagSession in both too"
        )
    elif "kms" in action.lower():
        also = ", and in the key's policy"
    return f"AWS denied {action}. Allow it in the caller's IAM policy{also}."
