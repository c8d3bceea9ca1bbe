"""Clients for AWS and Kubernetes. Each module is imported only when a setting chooses it.

`aws` and `kube` each have a write-once secret and a tier's credentials, and `aws_kms` signs.
Below them, `aws_client` and `kube_api` set the timeouts and retries, and keep secrets out of
errors.
"""
