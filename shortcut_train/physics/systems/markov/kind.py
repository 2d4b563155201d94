"""What makes `kind = "markov"`."""

from shortcut_train.physics.control.kind import Kind
from shortcut_train.physics.systems.levels.effect import check_new
from shortcut_train.physics.systems.markov.keys import MarkovKeys
from shortcut_train.physics.systems.markov.model import MarkovModel
from shortcut_train.physics.systems.markov.system import MarkovSystem

MARKOV = Kind(name="markov", keys=MarkovKeys, model=MarkovModel, system=MarkovSystem, check_new=check_new)
