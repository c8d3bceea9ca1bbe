"""Ids, names in the store, and codes."""

from keyturn.protocol.codes import Code, in_words
from keyturn.protocol.model import is_id, new_id
from keyturn.protocol.names import checkpoint, entry_seq, log_entry, review_file


def test_an_id_is_its_kind_and_32_random_hex_digits():
    assert is_id("cmd", new_id("cmd"))
    assert new_id("cmd") != new_id("cmd")
    for text in ("cmd-" + "a" * 31, "cmd-" + "A" * 32, "cmd-" + "a" * 32 + "\n", new_id("appl")):
        assert not is_id("cmd", text)


def test_names_in_the_store():
    name = log_entry("sha256:" + "a" * 64, 42)
    assert name == f"log/{'a' * 64}/000000000042.json"
    assert (entry_seq(name), entry_seq(name + "~")) == (42, None)
    assert review_file("cmd-1", "abc") == "output/cmd-1/abc"


def test_a_checkpoint_is_named_for_the_key_as_its_log_is():
    assert checkpoint("sha256:" + "a" * 64) == "checkpoints/" + "a" * 64


def test_each_code_has_words_of_its_own_and_an_unknown_one_is_quoted():
    assert len({in_words(code) for code in Code}) == len(Code)
    assert not any(in_words(code).startswith("The agent reports") for code in Code)
    assert in_words("newer-code") == "The agent reports newer-code."
