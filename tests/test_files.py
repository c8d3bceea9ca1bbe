import os

import pytest

from keyturn import files


@pytest.mark.parametrize("size", [0, 1, 2**16, 2**16 + 1, 300_000, 300_001])
def test_the_start_of_a_file_is_as_long_as_was_asked_for(tmp_path, size):
    (tmp_path / "file").write_bytes(data := os.urandom(300_000))
    assert files.read_start(tmp_path / "file", size) == data[:size]


def test_a_failed_read_names_the_file(tmp_path):
    with pytest.raises(IsADirectoryError, match=tmp_path.name):
        files.read_start(tmp_path, 1)


def test_a_pipe_whose_writer_is_silent_gives_what_it_has(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pipe.open("r+b", buffering=0) as writer:
        writer.write(b"some")
        assert files.read_start(pipe, 100) == b"some"


@pytest.mark.parametrize("missing", ["dead", "dead/", "dead/a/b", "live/dead/a"])
def test_nothing_is_known_behind_a_dead_link(tmp_path, missing):
    (tmp_path / "dead").symlink_to("gone")
    (tmp_path / "live").symlink_to(".")
    files.refuse_dead_link(f"{tmp_path}/live/{'a/' * 1200}b")
    with pytest.raises(OSError, match="dead is a link to nothing"):
        files.refuse_dead_link(f"{tmp_path}/{missing}")


def test_relative_paths_are_made_and_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files.make_directories("a/b")
    with files.staged("a/b") as file:
        file.write(b"whole")
        file.replace("c")
    assert (tmp_path / "c").read_bytes() == b"whole"
    assert list((tmp_path / "a/b").iterdir()) == []


def test_a_file_is_not_taken_for_a_directory(tmp_path):
    (tmp_path / "a").write_text("kept")
    with pytest.raises(FileExistsError):
        files.make_directories(tmp_path / "a/b")
    assert (tmp_path / "a").read_text() == "kept"
