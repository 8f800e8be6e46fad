import os
import stat
import threading

import pytest

from adsaga._atomic import atomic_write

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, modes and pipes")


@pytest.fixture
def old_file(tmp_path):
    path = tmp_path / "model"
    path.write_bytes(b"old")
    return path


def test_the_file_changes_only_when_the_block_ends(old_file):
    with atomic_write(old_file) as file:
        file.write(b"new")
        file.flush()
        assert old_file.read_bytes() == b"old"
    assert old_file.read_bytes() == b"new"
    assert list(old_file.parent.iterdir()) == [old_file]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_leaves_the_old_file_and_no_draft(old_file, error):
    def write_half():
        with atomic_write(old_file) as file:
            file.write(b"half")
            raise error

    with pytest.raises(error):
        write_half()
    assert old_file.read_bytes() == b"old"
    assert list(old_file.parent.iterdir()) == [old_file]


def test_an_error_names_the_path_that_was_asked_for(tmp_path):
    path = tmp_path / "absent" / "model"
    with pytest.raises(FileNotFoundError) as caught, atomic_write(path):
        pass
    assert caught.value.filename == str(path)


@posix_only
def test_links_and_permissions_survive(old_file):
    old_file.chmod(0o600)
    link = old_file.with_name("latest")
    link.symlink_to(old_file)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert old_file.read_bytes() == b"new"
    assert stat.S_IMODE(old_file.stat().st_mode) == 0o600


@posix_only
def test_a_pipe_is_written_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    with atomic_write(pipe) as file:
        file.write(b"new")
    reader.join()
    assert received == [b"new"]
    assert pipe.is_fifo()
