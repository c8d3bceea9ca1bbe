import pytest

from keyturn.protocol import limits
from keyturn.protocol.encoding import Malformed, load_what_can_be


@pytest.mark.parametrize(
    "spoilt",
    [b'{"a":1,"a":2}', b"9" * 5000, b'{"]":[' * 50_000 + b'"\\"]"' + b"]}" * 50_000],
    ids=["a name twice", "an endless number", "endless nesting"],
)
def test_a_spoilt_part_leaves_its_neighbours_whole(spoilt):
    before, _, after = load_what_can_be(b'[{"a":["[",1]},%s,{"b":"}"}]' % spoilt)
    assert (before, after) == ({"a": ["[", 1]}, {"b": "}"})


@pytest.mark.parametrize(
    "data", [b"[" * 50_000, b"[" * 50_000 + b'"' * 1000, b"[" * 50_000 + b"]" * 90_000]
)
def test_nesting_that_is_not_json_is_refused(data, monkeypatch):
    with pytest.raises(Malformed):
        load_what_can_be(data)
    monkeypatch.setattr(limits, "JSON_VALUES", 60_000)
    with pytest.raises(Malformed, match="too deeply"):
        load_what_can_be(data + b'""' * 250_000)
