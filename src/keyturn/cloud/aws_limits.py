"""What AWS limits, in the figures and words that a customer is told. This does not load boto3."""

SESSION_SECONDS = 3600
"""The longest that STS gives credentials to a caller that is itself a role, as the agent is."""

SESSION_WARNING = (
    "This may run for over an hour. If its tier has an AWS role, those credentials end after one "
    "hour and are not renewed, so a later call to AWS fails."
)
OLD_VERSIONS_WARNING = (
    "A bucket with versioning or Object Lock keeps deleted output as an old version, until the "
    "bucket's own rules remove it."
)

SSM_PARAMETER_BYTES = 4096
"""The most that a parameter of the standard tier holds."""
