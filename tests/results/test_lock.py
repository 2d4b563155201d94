import errno
import fcntl
from concurrent.futures import ThreadPoolExecutor

import pytest

from shortcut_train.errors import InputError
from shortcut_train.results.lock import hold


def take(folder):
    with hold(folder):
        pass


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_where_flock_fails_a_folder_has_one_writer_even_if_it_was_last_written_with_flock(
    tmp_path, monkeypatch, number
):
    def flock(*arguments):
        raise OSError(number, "no locks")

    take(tmp_path)
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr("shortcut_train.results.lock._MARKING_SECONDS", 0)
    with hold(tmp_path), ThreadPoolExecutor() as other, pytest.raises(InputError, match="Another command is writing"):
        other.submit(take, tmp_path).result()
    take(tmp_path)
    assert list(tmp_path.iterdir()) == []
