import pytest

from keyturn.protocol.encoding import Malformed
from keyturn.protocol.notifications import NewTarget


def test_a_target_gets_no_links_unless_it_asks():
    assert NewTarget.from_value({"url": "https://a"}).with_link is False


@pytest.mark.parametrize(
    "fields", [{"events": ["released"]}, {"customer": "acme"}, {"url": "sesame" * 400}]
)
def test_a_slip_that_could_widen_a_target_is_refused_without_quoting_its_url(fields):
    with pytest.raises(Malformed) as caught:
        NewTarget.from_value({"url": "https://a/sesame"} | fields)
    assert "sesame" not in str(caught.value)
