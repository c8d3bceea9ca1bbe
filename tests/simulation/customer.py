"""A customer who approves, rejects, grants, revokes, pauses and rotates, at random."""

import json

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests.support import parties
from tests.support.parties import digest_of, stamp, statement_of


def new_key(random):
    return parties.Customer(Ed25519PrivateKey.from_private_bytes(random.randbytes(32)))


class Customer:
    def __init__(self, world):
        self._world, self._random = world, world.random
        self._keys = [new_key(world.random) for _ in range(2)]
        self.versions = [{f"pins/{n}": key.pem for n, key in enumerate(self._keys)}]
        """trust/ as it has been, oldest first."""
        self.signed = {}
        """Every consent that the customer has made, by digest."""

    def act(self):
        acts = {self._decide: 12, self._grant: 3, self._revoke: 2, self._rotate: 1, self._policy: 1}
        if requests := list(self._world.vendor.requests.values()):
            (act,) = self._random.choices(list(acts), list(acts.values()))
            unfinished = [
                r for r in requests if len(self._world.oracle.logged[r["cmdId"]]) % 2 == 0
            ]
            act(self._random.choice(unfinished or requests))

    def set(self, name, value=None):
        trust = self.versions[-1] | {name: value}
        self.versions.append({name: value for name, value in trust.items() if value})

    def _decide(self, request):
        oracle, key, cmd_id = self._world.oracle, self._random.choice(self._keys), request["cmdId"]
        decision = "reject" if self._random.random() < 0.15 else "approve"
        if decision == "reject":
            self.set(f"revoked/{cmd_id}", b"x")
        fields = {"decision": decision, "at": stamp(self._world.now())}
        if "outputIntegrity" in oracle.logged[cmd_id]:
            self._send(cmd_id, key.release(request, oracle.release_sha256(cmd_id), **fields))
        else:
            self._send(cmd_id, key.approve(request, **fields))

    def _grant(self, request):
        choose, now = self._random.choice, self._world.now()
        grant = choose(self._keys).grant(
            request,
            at=stamp(now),
            level=choose(["CommandsOnly", "FullyPreApprove"]),
            maxRuns=choose([1, 1, 2, 3]),
            expiresAt=stamp(now, seconds=choose([10, 600, 86_400])),
            constraints=choose([{}, {}, {"ID": "cmd-[0-9].*"}]),
        )
        self.set(f"grants/{statement_of(grant)['grantId']}", digest_of(grant).encode())
        self._send(None, grant)

    def _revoke(self, request):
        grants = [name for name in self.versions[-1] if name.startswith("grants/")]
        name = self._random.choice([*grants, *grants, f"commands/{request['cmdId']}"])
        if name in grants and self._random.random() < 0.5:
            self.set(name)
        else:
            self.set(f"revoked/{name.partition('/')[2]}", b"x")

    def _rotate(self, _):
        """The old key stays in use, as it does when someone has not heard."""
        self._keys.append(new_key(self._random))
        self.set(f"pins/{len(self._keys) - 1}", self._keys[-1].pem)
        self.set(f"pins/{len(self._keys) - 3}")

    def _policy(self, _):
        policy = self._random.choice([{}, {}, {"paused": True}, {"quorum": {"ReadOnly": 2}}])
        self.set("policy", json.dumps(policy).encode())

    def _send(self, cmd_id, consent):
        self.signed[digest_of(consent)] = statement_of(consent)
        self._world.vendor.accept(cmd_id, consent)
