import pytest

from keyturn.errors import BadInput
from keyturn.store import Missing, StoreUnavailable, open_store
from tests.support.kubectl_exec import path_with_exec

NAME = "output/$(id) 'x'/stdout"
DATA = bytes(range(256)) * 10_000


@pytest.fixture
def pod(tmp_path, monkeypatch):
    open_store((tmp_path / "store").as_uri()).write(NAME, DATA)
    monkeypatch.setenv("PATH", path_with_exec(tmp_path, "k8s://ns/keyturn", tmp_path / "store"))
    return open_store("k8s://ns/keyturn")


def test_it_reads_what_the_agent_wrote(pod):
    assert list(pod.names("output/")) == [NAME]
    assert b"".join(pod.stream(NAME)) == DATA
    assert pod.read(NAME, 10) == DATA[:11]


def test_what_is_not_there_is_absent(pod):
    assert (pod.read("log/none", 10), list(pod.names("log/"))) == (None, [])
    with pytest.raises(Missing):
        list(pod.stream("log/none"))


def test_a_failure_of_kubectl_is_never_taken_for_absence(pod, monkeypatch):
    with pytest.raises(StoreUnavailable, match="no such deployment"):
        open_store("k8s://ns/other").read(NAME, 10)
    monkeypatch.setenv("PATH", "/nonexistent")
    with pytest.raises(BadInput, match="cannot run kubectl"):
        pod.read(NAME, 10)


def test_an_agent_cannot_use_it_and_no_name_leads_outside(pod):
    with pytest.raises(BadInput, match="can only be read"):
        pod.probe()
    with pytest.raises(BadInput, match="within the store"):
        pod.read("../token", 10)
