"""What `make kernel-test` runs, on which kernels, and what it expects of each."""

from dataclasses import dataclass

_AGENT = "tests/agent/execute/test_confinement.py"

# To run more on the older kernels, add files or single tests here. All run as root and as a user.
TESTS = (
    "tests/runner/sandbox/test_confinement.py",
    "tests/runner/sandbox/test_escapes.py",
    "tests/runner/sandbox/test_bash.py::test_the_directory_is_removed_whatever_was_done_to_it",
    "tests/runner/network/test_broker.py",
    "tests/runner/network/test_endings.py",
    "tests/runner/network/test_names.py",
    "tests/runner/network/test_side_doors.py",
    "tests/runner/service/test_dispatcher.py",
    "tests/runner/service/test_supervisor.py",
    "tests/runner/test_caps.py",
    # Only these of the agent's, because each start of it takes most of a minute.
    f"{_AGENT}::test_a_command_gets_nothing_of_the_agents_or_of_another_commands[root]",
    f"{_AGENT}::test_on_a_host_that_cannot_confine_the_agent_starts_only_when_told_to",
)

UIDS = {"root": 0, "user": 1000}
# A skip must give one of its kernel's reasons, or for the user this one.
NEEDS_ROOT = "only root on Linux, with /usr/bin/python3, can play other kinds of host"


@dataclass(frozen=True)
class Kernel:
    suite: str  # The release of Debian that has it.
    landlock_abi: int
    confinement: dict  # What a runner must say that it uses, for each of UIDS.
    skips: tuple


KERNELS = {
    "5.10": Kernel(
        suite="bullseye",
        landlock_abi=0,
        confinement={"root": ["own_uid"], "user": []},
        skips=("this kernel has no Landlock",),
    ),
    "6.1": Kernel(
        suite="bookworm",
        landlock_abi=2,
        confinement={"root": ["landlock", "own_uid"], "user": []},
        skips=("this kernel's Landlock does not bar truncation, so it serves only root",),
    ),
}
