from pathlib import Path

import pytest

from ermea.storage import cache_folder, remove_drafts, replacing


@pytest.mark.parametrize("durable", [False, True])
@pytest.mark.parametrize("name", ["file", "x" * 255], ids=["short", "longest"])
def test_a_file_is_replaced_only_once_it_is_whole(tmp_path, name, durable):
    path = tmp_path / name
    path.write_bytes(b"old")
    with replacing(path, durable=durable) as file:
        file.write(b"new\r\n")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new\r\n"
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_write_leaves_the_old_file_and_no_other(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), replacing(path):
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_of_two_writers_the_last_to_finish_wins(tmp_path):
    with replacing(tmp_path / "file") as slow:
        slow.write(b"slow")
        with replacing(tmp_path / "file") as fast:
            fast.write(b"fast and long")
    assert (tmp_path / "file").read_bytes() == b"slow"


def test_only_the_drafts_of_one_file_are_removed(tmp_path):
    path, other = tmp_path / "[a]*", tmp_path / "b"
    with replacing(path) as file:
        abandoned = Path(file.name)
    abandoned.touch()
    with replacing(other):
        remove_drafts(path)
    assert set(tmp_path.iterdir()) == {path, other}


def test_the_cache_folder(monkeypatch):
    monkeypatch.setenv("ERMEA_CACHE_DIR", "~/kept")
    assert cache_folder() == Path.home() / "kept"
    monkeypatch.setenv("ERMEA_CACHE_DIR", "")
    assert cache_folder().name == "ermea"
