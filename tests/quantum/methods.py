"""The two methods for a quantum problem. Its size chooses between them, and here either can be forced."""

import contextlib
from unittest import mock

from shortcut_train.physics.systems.catalogue import model_of
from shortcut_train.physics.systems.quantum import kind
from shortcut_train.physics.systems.quantum.large.model import LargeModel


def takes_series(problem):
    return isinstance(model_of(problem), LargeModel)


@contextlib.contextmanager
def by_series():
    with mock.patch.object(kind, "_can_be_dense", return_value=False):
        yield


@contextlib.contextmanager
def by_maps():
    with mock.patch.object(kind, "_series_are_quicker", return_value=False):
        yield
