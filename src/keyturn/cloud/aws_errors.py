"""What a failed AWS call means, in words that are safe to log and to show the vendor.

The messages of AWS and of boto3 are never passed on: they can hold a value, a session token, an
account's number or the secret path of a container's credentials.
"""

import re

from botocore import exceptions, parsers
from urllib3.exceptions import HTTPError

from keyturn.errors import Unavailable

# Renewing credentials, which any call may do, raises the built-in ones.
FAILURES = (
    exceptions.BotoCoreError,
    exceptions.ClientError,
    parsers.ResponseParserError,
    HTTPError,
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
_NEXT_STEPS = {
    "NoSuchBucket": "Create the bucket, or correct KEYTURN_STORE.",
    "InvalidKeyId": "Check that the KMS key exists in this region, and is enabled.",
    "ParameterLimitExceeded": "Delete parameters that this account no longer needs.",
    "RequestTimeTooSkewed": "Set this machine's clock.",
}


class CallFailed(Unavailable):
    def __init__(
        self, message: str, code: str = "", *, passing: bool = False, may_have_landed: bool = False
    ) -> None:
        super().__init__(message)
        self.code = code
        """AWS's name for the error. Empty if AWS did not answer."""
        self.passing = passing
        """Whether the same call may work in a moment."""
        self.may_have_landed = may_have_landed
        """Whether this attempt, or an earlier one, may have taken effect or may yet do so."""


def explain(action: str, error: Exception) -> CallFailed:
    """`action` is as IAM names it, such as `ssm:GetParameter`."""
    if isinstance(error, exceptions.ClientError):
        return _explain_answer(action, error)
    kind, sent = type(error).__name__, not isinstance(error, _NEVER_SENT)
    if isinstance(error, _NETWORK):
        step = "Check the network, the proxy, AWS_CA_BUNDLE and AWS_ENDPOINT_URL."
        message = f"{action} got no whole answer ({kind}). {step}"
        return CallFailed(message, passing=True, may_have_landed=sent)
    return CallFailed(f"{action} could not be made ({kind}). {_RENEW}", may_have_landed=sent)


def _explain_answer(action: str, error: exceptions.ClientError) -> CallFailed:
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
    details = error.response.get("Error", {})
    code = re.sub(r"[^A-Za-z0-9.]", "", details.get("Code") or str(status))[:64]
    passing = status >= 500 or bool(_BUSY.search(code))
    if error.operation_name.startswith("AssumeRole") and not action.startswith("sts:"):
        message = f"{action} has no credentials: sts:{error.operation_name} gave {code}. {_RENEW}"
        return CallFailed(message, passing=passing)
    if passing:
        message = f"{action} failed ({code}): the service is busy or at fault. Try again."
    elif code.startswith(("AccessDenied", "403")):
        message = _denial(action, details.get("Message") or "")
    else:
        step = _RENEW if _CREDENTIALS.search(code) else "Check the address and the region."
        message = f"{action} failed ({code}). {_NEXT_STEPS.get(code, step)}"
    return CallFailed(message, code, passing=passing, may_have_landed=status >= 500)


def _denial(action: str, said: str) -> str:
    if named := re.search(r"perform: ((?:kms|s3|ssm|sts):[A-Za-z]{1,64})\b", said):
        action = named[1]
    elif "AWSKMS" in said:
        action = f"the KMS key that {action} needs"
    also = {
        "s3:GetObject": ", with s3:ListBucket, without which a missing object is denied too",
        "sts:AssumeRole": ", and in the trust policy of the role to assume",
    }.get(action, ", and in the key's policy" if "kms" in action.lower() else "")
    return f"AWS denied {action}. Allow it in the caller's IAM policy{also}."
