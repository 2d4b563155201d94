"""Reading a formula of operators, such as `g * (q[i].plus * cavity.a + q[i].minus * cavity.adag)`."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.errors import suggestion
from shortcut_train.physics.problem.formula import IMAGINARY_UNIT, NAME, NUMBER, plainly_typed
from shortcut_train.physics.problem.indexed import INDEX, IndexedParser, Names, whole_numbers
from shortcut_train.physics.problem.scope import Scope
from shortcut_train.physics.systems.quantum.statement.subsystems import Family, Space
from shortcut_train.physics.text import as_defined


def dag(operand: Any) -> Any:
    """Stands for the adjoint in a formula's program."""
    return np.conj(operand)


class Leaf(NamedTuple):
    """An operator of one site."""

    site: int
    matrix: csr_array


class _FreeIndex(int):
    """The value of an index that stands outside any sum."""


class OperatorParser(IndexedParser):
    """Each operator becomes a name in the program, and `leaves` says what it stands for."""

    def __init__(self, text: str, space: Space, scope: Scope, index: int) -> None:
        """`index` is the value of INDEX outside any sum."""
        counts = {name: family.count for name, family in space.families.items()}
        parameters = {name: value for name, value in scope.parameters.items() if name not in scope.clock}
        names = Names(counts, parameters, frozenset([*scope.controls, *scope.clock]))
        super().__init__(plainly_typed(text, names.defined), names)
        self._families = space.families
        self._bound = {INDEX: _FreeIndex(index)}
        self._free_uses = 0
        self.leaves: dict[str, Leaf] = {}
        self.free_counts: set[int] = set()  # of the names in whose index the free one stands

    @property
    def has_free_index(self) -> bool:
        return self._free_uses > 0

    def _atom(self) -> None:
        name = as_defined(self._next, self._defined)
        if name in self._families:
            self._count_a_term()
            self._operator(self._families[name])
        elif NAME.fullmatch(name) and self._after_next() in (".", "[") and name not in ("np", "numpy", "math"):
            raise ValueError(f"has '{name[:40]}', which is no subsystem. {suggestion(name, self._families)}")
        elif self._next_is_imaginary():
            self._program += [float(self._take()), IMAGINARY_UNIT, (np.multiply, 2)]
            self._take()
        else:
            self._free_uses += isinstance(self._bound.get(self._next), _FreeIndex)
            super()._atom()
        while self._next == ".":
            self._take()
            for token in ("dag", "(", ")"):
                self._expect(token, "Only .dag() may follow an operator.")
            self._program.append((dag, 1))

    def _next_is_imaginary(self) -> bool:
        is_number = bool(NUMBER.match(self._next))
        return is_number and self._after_next() == "j" and self._tokens[-1].end() == self._tokens[-2].start()

    def _call(self, name: str) -> None:
        if name != "dag":
            super()._call(name)
            return
        self._take()
        self._comparison()
        self._expect(")", "Close each bracket, and write * between factors.")
        self._program.append((dag, 1))

    def _operator(self, family: Family) -> None:
        self._take()
        site = family.sites[self._subscript(family)]
        known = ", ".join(f"{family.name}.{name}" for name in (*family.operator_names, "ketbra(i, j)"))
        self._expect(".", f"{family.name} is a subsystem, and its operators are {known}.")
        name = self._take() if self._next else ""
        if name == "ketbra":
            row, column = self._two_levels(family)
            name = f"ketbra({row}, {column})"
            matrix = csr_array(([1.0], ([row], [column])), shape=(family.levels,) * 2)
        elif name in family.operator_names:
            matrix = family.operator(name)
        else:
            raise ValueError(f'has {family.name}.{name[:40]}, but type = "{family.type}" has only {known}.')
        label = f"{site}.{name}"
        self.leaves[label] = Leaf(site, matrix)
        self._program.append(label)

    def _subscript(self, family: Family) -> int:
        name = family.name
        if family.count is None:
            if self._next == "[":
                raise ValueError(f"has {name}[…], but {name} has no count. Give it one, or leave the index out.")
            return 0
        self._expect("[", f"{name} has a count, so write one of them, as in {name}[0], or a sum over them.")
        uses = self._free_uses
        is_literal = self._next.isdecimal() and self._after_next() == "]"
        position = self._whole("an index")
        if is_literal and position >= family.count:
            wrapped = f"{name}[{position % family.count}]"
            warnings.warn(f"{name}[{position}] is read as {wrapped}: indices begin at 0, and wrap round.", stacklevel=1)
        self._expect("]", "An index is one number, so close it with ]. On a lattice, number the sites row by row.")
        if self._free_uses > uses:
            self.free_counts.add(family.count)
        return position % family.count

    def _two_levels(self, family: Family) -> list[int]:
        levels = []
        for before in "(,":
            self._expect(before, "Write ketbra(i, j), with the numbers of two levels.")
            levels.append(self._whole("a level of ketbra"))
        self._expect(")", "Write ketbra(i, j), with the numbers of two levels.")
        for level in levels:
            if not 0 <= level < family.levels:
                raise ValueError(f"has the level {level} of {family.name}, whose levels are 0 to {family.levels - 1}.")
        return levels

    def _whole(self, what: str) -> int:
        return int(whole_numbers(self._constant(what)({"pi": math.pi, **self._names.parameters}), what))
