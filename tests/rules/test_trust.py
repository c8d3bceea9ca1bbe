from keyturn.rules.trust import read_trust
from tests.support.parties import Signer, new_id


def test_a_bad_entry_is_reported_and_the_good_ones_stand():
    good, leaked = Signer(), Signer()
    trust = read_trust(
        {
            "pins/good": good.pem,
            "pins/leaked": leaked.private_pem,
            "pins/caf\udce9": leaked.pem,
            "elsewhere/key": leaked.pem,
            "policy": b'{"pause": true}',
        }
    )
    assert (list(trust.pins), trust.pinned, trust.policy) == (["good"], {good.fingerprint}, None)
    assert trust.problems.keys() == {"pins/leaked", "pins/caf\udce9", "policy"}
    assert "PRIVATE" in trust.problems["pins/leaked"]
    assert trust.problems["policy"].startswith("pause: ")


def test_the_grants_switched_on_leave_out_the_revoked_and_stray_names():
    on, off = new_id("grant"), new_id("grant")
    entries = {f"grants/{name}": b"0" * 64 for name in (on, off, "README")}
    assert read_trust(entries | {f"revoked/{off}": b"false"}).switched_on() == [on]
