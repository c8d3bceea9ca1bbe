"""Valid input with one thing wrong, for property tests of parsers."""

import json

from hypothesis import strategies as st

# As JSON text, since some of them have no Python value.
ODD_VALUES = [
    *"null true 0 -1 1.0 1e999 NaN -Infinity 9007199254740992 [] {} [null] [[]]".split(),  # noqa: SIM905
    '""',
    '"\\u0000"',
    '"\\ud800"',
    '"é\\n"',
    '"("',
    '"0001-01-01T00:00:00Z"',
    '"9999-12-31T23:59:59Z"',
    '{"\\udfff":"x"}',
    '{"a":1,"a":2}',
    "9" * 400,
    "9" * 5000,
    "[" * 400 + "]" * 400,
    "[" * 20_000 + "]" * 20_000,
]
_HOLE = "<the odd value>"


def with_each_odd_value(value):
    """Yield the value as sorted, compact JSON, with each of its parts replaced in each way."""
    for holed in _holed(value):
        text = json.dumps(holed, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
        for odd in ODD_VALUES:
            yield text.replace(f'"{_HOLE}"', odd).encode()


def _holed(value):
    yield _HOLE
    if isinstance(value, dict):
        for name, part in value.items():
            yield from (value | {name: holed} for holed in _holed(part))
    elif isinstance(value, list):
        for index, part in enumerate(value):
            yield from ([*value[:index], holed, *value[index + 1 :]] for holed in _holed(part))


@st.composite
def damaged(draw, data):
    """These bytes with a stretch cut out and others put in, or any bytes at all."""
    if draw(st.integers(0, 4)) == 4:
        return draw(st.binary(max_size=200))
    start = draw(st.integers(0, len(data)))
    end = start + draw(st.sampled_from([1, 0, 2, 9, len(data)]))
    new = draw(st.binary(max_size=4) | st.text('0Az=-"\\,:[]{} \n', max_size=4).map(str.encode))
    return data[:start] + new + data[end:]
