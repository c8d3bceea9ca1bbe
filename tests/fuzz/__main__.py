"""python -m tests.fuzz [TARGET] [SECONDS]: fuzz one parser, or each in turn. Needs atheris.

An input that fails is saved, and `python -m tests.fuzz TARGET FILE` runs it again.
"""

import json
import os
import re
import shutil
import sys
import tempfile
import warnings
from multiprocessing import get_context
from pathlib import Path
from random import Random

import atheris

from tests.support.mutations import ODD_VALUES

with atheris.instrument_imports(include=["keyturn", "rfc8785", "tomllib"]):
    from tests.support.parser_targets import TARGETS

SECONDS = "20"
SCALAR = re.compile(rb'"(?:[^"\\]|\\.)*+"|-?\d+|true|false|null')


def mutate(data, limit, seed):
    """Most changes of bytes only break the JSON, so every other one keeps to a single value."""
    random, scalars = Random(seed), list(SCALAR.finditer(data))
    if not scalars or random.random() < 0.5:
        return atheris.Mutate(data, limit)
    old = random.choice(scalars)
    text = atheris.Mutate(old[0].strip(b'"') or b"a", len(old[0]) + 16).decode(errors="ignore")
    changed = json.dumps(text, ensure_ascii=False).encode()
    others = [random.choice(ODD_VALUES).encode(), random.choice(scalars)[0]]
    new = random.choice([changed, changed, *others])
    return (data[: old.start()] + new + data[old.end() :])[:limit]


def fuzz(target, seconds, folder):
    """libFuzzer ends the process that runs this."""
    corpus = folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(target.seeds()):
        (corpus / str(number)).write_bytes(seed)
    log, noise = (os.open(folder / name, os.O_CREAT | os.O_WRONLY) for name in ("log", "stderr"))
    os.dup2(log, 1)
    os.dup2(log, 2)

    def run(data):
        os.dup2(noise, 2)
        try:
            target.accepts(data)
            assert not os.fstat(noise).st_size, (folder / "stderr").read_bytes()
        except Exception:
            # libFuzzer saves an input that hangs or crashes, but not one that raises here.
            (folder / "input").write_bytes(data)
            raise
        finally:
            os.dup2(log, 2)

    limits = [f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=1024", "-max_len=65536"]
    arguments = ["fuzz", str(corpus), f"-artifact_prefix={folder}/", *limits]
    atheris.Setup(arguments, run, custom_mutator=mutate)
    atheris.Fuzz()


def passes(name, seconds):
    folder = Path(tempfile.mkdtemp(prefix=f"keyturn-fuzz-{name}-"))
    process = get_context("fork").Process(target=fuzz, args=(TARGETS[name], seconds, folder))
    process.start()
    process.join()
    log = (folder / "log").read_text(errors="replace")
    if process.exitcode:
        print(f"{name} FAILED: the log and the input are in {folder}", flush=True)
        return False
    (_, seeded), (runs, reached) = re.findall(r"#(\d+)\s+(?:INITED|DONE) +cov: (\d+)", log)
    print(f"{name:17}{int(runs):10,} runs, {reached:>4} edges ({seeded} from seeds)", flush=True)
    shutil.rmtree(folder)
    return True


def main(arguments):
    warnings.simplefilter("error")
    match arguments:
        case [] | [_] if all(map(str.isdecimal, arguments)):
            names, seconds = list(TARGETS), arguments
        case [name, *seconds] if name in TARGETS and all(map(str.isdecimal, seconds)):
            names = [name]
        case [name, file] if name in TARGETS:
            print("accepted" if TARGETS[name].accepts(Path(file).read_bytes()) else "refused")
            return 0
        case _:
            return f"{__doc__}\nTargets: {', '.join(TARGETS)}"
    return sum(not passes(name, [*seconds, SECONDS][0]) for name in names)


sys.exit(main(sys.argv[1:]))
