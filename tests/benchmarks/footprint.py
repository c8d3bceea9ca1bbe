"""What an idle agent costs on each back end, the AWS calls that it makes, and `--help`."""

import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

from tests.benchmarks.measure import children, cpu_seconds, interleaved, mebibytes, report, timed
from tests.support import aws, kube
from tests.support.agent import Rig
from tests.support.aws_faults import FaultProxy
from tests.support.environment import start_outside_pytest
from tests.support.loopback import serving
from tests.support.parties import digest_of, item, statement_of
from tests.support.parties import request as make_request
from tests.support.parties import template as make_template
from tests.support.processes import wait_for

IDLE_SECONDS = 60
ROLE = "ReadOnly=arn:aws:iam::123456789012:role/reader"


def counted(emulator, cleanup):
    """A proxy that counts the calls to it, and the settings that lead there."""
    proxy = cleanup.enter_context(serving(FaultProxy(emulator.port)))
    return proxy, {
        name: proxy.url if "URL" in name else text for name, text in emulator.env.items()
    }


def idle(agents):
    """All at once, since an idle agent disturbs no other."""
    pids = {name: agent.process.pid for name, agent in agents.items()}

    def cpu(pid):
        return sum(map(cpu_seconds, (pid, *children(pid))))

    before = {name: cpu(pid) for name, pid in pids.items()}
    time.sleep(IDLE_SECONDS)
    for name, pid in pids.items():
        share = 100 * (cpu(pid) - before[name]) / IDLE_SECONDS
        own, runner = mebibytes(pid), mebibytes(*children(pid))
        figure = f"agent {own:.0f} MiB, runner {runner:.0f} MiB, {share:.2f}% of a core"
        target = "70 MiB, 25 MiB, 0.3%" if name == "directories" else None
        report(f"idle on {name}", figure, target, own < 70 and runner < 25 and share < 0.3)


def calls(proxies, scale=1):
    made = Counter(call for proxy in proxies for call in proxy.calls)
    return ", ".join(f"{count * scale:,} {call}" for call, count in sorted(made.items()))


def one_command(rig, ssm, proxies):
    (appliance_id,) = rig.plane.logs
    request = make_request(appliance_id, make_template("true"))
    grant = rig.customer.grant(request, level="FullyPreApprove")
    switch = f"grants/{statement_of(grant)['grantId']}"
    for name, value in {"pins/a": rig.customer.pem.decode(), switch: digest_of(grant)}.items():
        ssm.put_parameter(Name=f"/keyturn/trust/{name}", Value=value, Type="String")
    # Just after an idle cycle, so that none falls within the count.
    proxies[0].expect()
    wait_for(lambda: proxies[0].calls)
    time.sleep(0.3)
    for proxy in proxies:
        proxy.expect()
    rig.plane.put(item(request, grant))
    wait_for(lambda: len(rig.plane.logs[appliance_id]) == 4)
    rig.plane.put(item(request, closed=True))
    time.sleep(0.5)
    report("AWS calls for one pre-approved command (POST is AssumeRole)", calls(proxies))


def main(root, cleanup):
    program = Path(sys.executable).with_name("keyturn")
    show_help = lambda: timed(subprocess.check_output, [program, "--help"])  # noqa: E731
    seconds = interleaved(15, help=show_help)["help"] / 1000
    report("keyturn --help", f"{seconds:.2f} s", "0.3 s", seconds <= 0.3)

    with ExitStack() as stack:
        moto, seaweed, cluster = (
            start_outside_pytest(f, root, stack) for f in (aws.moto, aws.seaweed, kube.kube)
        )
        (ssm, ssm_env), (s3, s3_env) = counted(moto, stack), counted(seaweed, stack)
        places = {"KEYTURN_VAULT": "ssm:///keyturn", "KEYTURN_STORE": f"s3://{seaweed.bucket}/a"}
        settings = {
            "directories": {},
            "SSM and S3": ssm_env | s3_env | places | {"KEYTURN_AWS_ROLES": ROLE},
            "Kubernetes": cluster.env | {"KEYTURN_VAULT": cluster.new_vault()},
        }
        rigs = {name: stack.enter_context(closing(Rig(root / name[:3]))) for name in settings}
        agents = {name: rigs[name].start(KEYTURN_INTERVAL="5", **settings[name]) for name in rigs}
        time.sleep(3)
        report(
            "AWS calls of a first start (its GetParameter and PutParameter use KMS)",
            calls([ssm, s3]),
        )
        ssm.expect(), s3.expect()
        idle(agents)
        report("AWS calls in an idle hour, from one minute", calls([ssm, s3], 3600 // IDLE_SECONDS))
        one_command(rigs["SSM and S3"], moto.client("ssm"), [ssm, s3])
