"""Redaction's accuracy, and its speed."""

from tests.benchmarks.redaction import accuracy, speed


def main(root, cleanup):
    accuracy.main()
    speed.main()
