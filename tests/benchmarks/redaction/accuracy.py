"""How many of the samples' secrets the built-in rules mask, and how much else."""

import re
from collections import Counter

from tests.benchmarks.measure import report
from tests.benchmarks.redaction.samples import samples
from tests.support.redaction import redact

MASK = re.compile(r"\[REDACTED:[a-z0-9-]+\]")


def masked_places(text):
    """Return, for each mask, the offsets in the text that it replaced."""
    output, _ = redact(text.encode())
    kept = map(re.escape, MASK.split(output.decode()))
    match = re.fullmatch("(.+?)".join(kept), text, re.S)
    return [set(range(*span)) for span in match.regs[1:]]


def places_of(secret, text):
    found = re.finditer(re.escape(secret), text)
    return {place for each in found for place in range(*each.span())}


def share(what, failures, total, shown):
    report(what, f"{shown} of {total} ({shown / total:.1%})")
    for shape, count in Counter(failures).items():
        print(f"  {shape}: {count}")


def main():
    missed, alarms, strays = [], [], []
    every = samples()
    for sample in every:
        masks = masked_places(sample.text)
        secrets = [places_of(secret, sample.text) for secret in sample.secrets]
        missed += [sample.shape for secret in secrets if secret - set().union(*masks)]
        if any(not mask & set().union(*secrets) for mask in masks):
            (strays if secrets else alarms).append(sample.shape)
    total = sum(len(sample.secrets) for sample in every)
    clean = sum(not sample.secrets for sample in every)
    share("Secrets masked in full (the misses follow)", missed, total, total - len(missed))
    share("Samples with no secret that got a mask", alarms, clean, len(alarms))
    share("Other samples with a mask on no secret", strays, len(every) - clean, len(strays))
