"""The source of the integrator for Langevin equations, generated from the parsed formulas.

A move of the length h has these parts, with F = −∂U/∂x + force. Together they have weak order 2.

1. Each coordinate with a mass drifts for h/2.
2. The overdamped ones take a step of Heun's method. Each momentum gets the kick F h/2, then the exact step of its
   friction and noise, and then the kick again, with F at Heun's predicted point.
3. Those with a mass drift for h/2 again.

Kicks and drifts are shortened by √(tanh(y)/y), with y = γh/2m, which keeps the mobility and the diffusion right at any
friction. The heat of a coordinate with a mass is the kinetic energy that it gains from friction and noise. Other totals
are further components of Heun's method, which gives integrals in Stratonovich's sense.

A friction that depends on the coordinates adds the terms of friction.py to an overdamped step. With a mass, the exact
step has the mean of the frictions at the start and at the predicted point, and nothing is shortened, since a factor
that depends on the position would spoil the Gibbs state. Both keep the order.

The walls of a domain mirror a position that has crossed them, and reverse its momentum or its drift. That has order 1.

Where the potential has walls, a move is rejected if it ends in one or is thrown back by one. The position then stays,
and the momentum is reversed. That is ever rarer as h shrinks, but a single such move would spoil every mean.

Episodes come in blocks of some `lanes`. A block's rows lie at fixed offsets in one array, so the compiler can vectorise
the innermost loop, which runs over the episodes.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import sympy
from sympy.printing.pycode import PythonCodePrinter

from shortcut_train.physics.systems.langevin.sampled.friction import Overdamped, coupled_pairs, drift, noise_correction
from shortcut_train.physics.systems.phase_space.opaque import Opaque, Power, Symbolic
from shortcut_train.physics.systems.phase_space.symbolic import summands
from shortcut_train.physics.systems.phase_space.symbols import Symbols

_UNEXPECTED = 8  # k_B T, beside one for each coordinate: the rise beyond the force's own at which a move is rejected


class _Printer(PythonCodePrinter):
    """Each of our functions is one of compiled.py."""

    def _print_Function(self, term: Symbolic) -> str:
        if not isinstance(term, Opaque):
            return super()._print_Function(term)
        if isinstance(term, Power) and term.args[1] == sympy.Float(0.5, 17):
            return f"math.sqrt({self._print(term.args[0])})"
        return f"{type(term).__name__.lower()}({', '.join(map(self._print, term.args))})"

    def _print(self, term: Symbolic, **settings: object) -> str:
        return self._print_Function(term) if isinstance(term, Opaque) else super()._print(term, **settings)


class AxisFormulas(NamedTuple):
    total: Symbolic  # F
    force: Symbolic
    friction: Symbolic
    beta: Symbolic
    mass: Symbolic | None
    momentum: int | None
    domain: tuple[Symbolic, ...]  # its two walls, if it has any


class KernelFormulas(NamedTuple):
    """A state's rows are the variables, the inputs, the controls' work, the forces' work, heats, and integrals.

    With `walls`, the share of the duration that rejected moves have taken follows.
    """

    symbols: Symbols
    energy: Symbolic
    axes: tuple[AxisFormulas, ...]
    separate_heats: bool
    integrands: tuple[Symbolic, ...]
    clock: tuple[str, ...]  # as in the problem's scope. If it has the duration, each episode's values end with its own
    walls: Symbolic | None  # the potential, if it has any


class Source(NamedTuple):
    text: str
    rows: int  # with those that hold what is constant along a segment
    draws: int  # the normal numbers of a move


_TEMPLATE = """
def kernel(states, values, sources, segments, parameters, duration, noise):
    {parameters}
    for block in range(len(states)):
        row, move = states[block], 0
        for segment in range(len(segments)):
            first, last, moves = sources[segment, 0], sources[segment, 1], sources[segment, 2]
            weight, when, share = segments[segment, 0], segments[segment, 1], segments[segment, 2]
            {scalars}
            for lane in range({lanes}):
                episode = min(block * {lanes} + lane, len(values) - 1)
                {fetch}
            for lane in range({lanes}):
                {jump}
            for _ in range(moves):
                draws = noise[block, move]
                move += 1
                for lane in range({lanes}):
                    {move}
"""


@functools.lru_cache(maxsize=16)
def source_of(formulas: KernelFormulas, lanes: int) -> Source:
    """A segment holds the controls between the rows `first` and `last` of `values`, for `moves` moves.

    `weight` is the share of `last`. `when` and `share` are its time and the length of a move, over the duration.
    """
    return _Writer(formulas, lanes).source()


class _Writer:
    def __init__(self, formulas: KernelFormulas, lanes: int) -> None:
        self._lanes = lanes
        self._formulas = formulas
        self._symbols = (symbols := formulas.symbols)
        self._printer = _Printer()
        self._work = len(symbols.variables) + len(symbols.inputs)
        self._integrals = self._work + 2 + formulas.separate_heats * len(formulas.axes)
        self._rejected = self._integrals + len(formulas.integrands)
        self._fetched = self._rejected + (formulas.walls is not None)
        self._constants = self._fetched + len(symbols.inputs)
        self._length = sympy.Symbol("share") * (
            symbols.inputs[-1] if "duration" in formulas.clock else sympy.Symbol("duration")
        )
        self._steady = {*symbols.parameters, *symbols.inputs, *self._length.free_symbols}
        self._hoisted: dict[Symbolic, Symbolic] = {}
        self._temporaries = sympy.numbered_symbols("t")
        self._lines: list[str] = []
        axes = dict(enumerate(formulas.axes))
        self._heavy = {n: axis for n, axis in axes.items() if axis.mass is not None}
        self._light = {
            n: Overdamped(axis.total, axis.friction, axis.beta) for n, axis in axes.items() if axis.mass is None
        }
        self._varying = [n for n, axis in axes.items() if axis.friction.free_symbols & {*symbols.coordinates}]
        self._draws = [f"xi{n}" for n in axes] + [f"area{n}_{m}" for n, m in coupled_pairs(symbols, self._light)]
        # Those whose displacement is not the sum of a move's usual parts.
        self._irregular = [n for n, axis in axes.items() if axis.domain or (n in self._varying and n in self._light)]

    def source(self) -> Source:
        symbols = self._symbols
        move = self._move()
        by_lane = {term: name for term, name in self._hoisted.items() if term.free_symbols & {*symbols.inputs}}
        scalars = [f"{name} = {self._code(term)}" for term, name in self._hoisted.items() if term not in by_lane]
        loads = [*self._load(symbols.variables, 0), *self._load(symbols.inputs, len(symbols.variables))]
        parts = {
            "parameters": [f"{name} = parameters[{index}]" for index, name in enumerate(symbols.parameters)],
            "scalars": scalars,
            "fetch": self._fetch(),
            "jump": [*loads, *self._jump(), *self._store(map(self._code, by_lane), self._constants)],
            "move": [*loads, *self._load(by_lane.values(), self._constants), *move, *self._store(symbols.variables, 0)],
        }
        indents = {line.strip(" {}"): line[: line.find("{")] for line in _TEMPLATE.splitlines()}
        joined = {key: f"\n{indents[key]}".join(lines) for key, lines in parts.items()}
        return Source(_TEMPLATE.format(lanes=self._lanes, **joined), self._constants + len(by_lane), len(self._draws))

    def _fetch(self) -> list[str]:
        count = len(self._symbols.inputs) - 2
        controls = [
            f"(1 - weight) * values[episode, first, {n}] + weight * values[episode, last, {n}]" for n in range(count)
        ]
        duration = f"values[episode, last, {count}]" if "duration" in self._formulas.clock else "duration"
        return self._store([*controls, f"when * {duration}", duration], self._fetched)

    def _jump(self) -> list[str]:
        symbols = self._symbols
        terms = summands(self._formulas.energy, symbols.inputs)
        driven = sympy.Add(*(term for term in terms if term.free_symbols & {*symbols.inputs}))
        self._lines = []
        self._assign({"before": driven}, hoist=False)
        self._lines += self._load(symbols.inputs, self._fetched)
        self._assign({"after": driven}, hoist=False)
        return [
            *self._lines,
            f"{self._at(self._work)} += after - before",
            *self._store(symbols.inputs, len(symbols.variables)),
        ]

    def _move(self) -> list[str]:
        z = self._symbols.variables
        self._lines += [f"{name} = draws[{number * self._lanes} + lane]" for number, name in enumerate(self._draws)]
        if self._formulas.walls is not None or self._irregular:
            self._lines += [f"old{n} = {variable}" for n, variable in enumerate(z)]
        if self._formulas.walls is not None:
            self._assign({"ua": self._formulas.walls})
        self._drift("d")
        self._evaluate("a", with_forces=True)
        self._predict()
        late = "b" if self._light else "a"
        if self._light:
            self._evaluate("b", with_forces=True, with_integrands=False)
        for n in self._heavy:
            self._kick(n, late)
        self._evaluate("b", with_forces=False)
        self._drift("e")
        self._correct()
        if self._formulas.walls is not None:
            self._judge()
        self._add_totals(late)
        return self._lines

    def _half(self, n: int) -> Symbolic:
        """The time of a kick or a drift."""
        axis = self._heavy[n]
        y = _above_0(axis.friction * self._length / axis.mass / 2)
        return self._length / 2 * (1 if n in self._varying else sympy.sqrt(sympy.tanh(y) / y))

    def _drift(self, name: str) -> None:
        """Of the coordinates with a mass. Each one's displacement gets that `name`."""
        z = self._symbols.variables
        heavy = self._heavy.items()
        self._assign({f"{name}{n}": self._hoist(self._half(n) / axis.mass) * z[axis.momentum] for n, axis in heavy})
        for n, axis in heavy:
            self._lines.append(f"{z[n]} += {name}{n}")
            if axis.domain:
                self._reflect(n)
                self._lines.append(f"{z[axis.momentum]} *= turn{n}")

    def _kick(self, n: int, late: str) -> None:
        axis = self._heavy[n]
        p = self._symbols.variables[axis.momentum]
        friction = sympy.Add(*sympy.symbols(f"ya{n} y{late}{n}")) / 2 if n in self._varying else axis.friction
        decay = friction * self._length / axis.mass
        kept = sympy.exp(-decay)
        spread = sympy.sqrt(sympy.tanh(decay) * (1 + kept**2) * axis.mass / axis.beta)  # with 1 − kept² in it
        half = self._scalar(self._half(n))
        self._assign({f"kept{n}": kept, f"spread{n}": spread})
        self._lines += [
            f"q{n} = {p} + {half} * Fa{n}",
            f"r{n} = kept{n} * q{n} + spread{n} * xi{n}",
            f"{p} = r{n} + {half} * F{late}{n}",
        ]

    def _predict(self) -> None:
        """Euler's step for the overdamped coordinates."""
        z = self._symbols.variables
        h = self._length
        named = {}
        for n, axis in self._light.items():
            spread = sympy.sqrt(h * axis.diffusion)
            named[f"n{n}"] = spread * sympy.Symbol(f"xi{n}")
            if n in self._varying:
                named[f"m{n}"] = spread * noise_correction(self._symbols, n, self._light, h)
        self._assign(named)
        for n, formulas in enumerate(self._formulas.axes):
            if n in self._light:
                self._lines.append(f"{z[n]} += a{n} + n{n}")
                if formulas.domain:
                    self._reflect(n)

    def _correct(self) -> None:
        """The rest of Heun's step. What was found before a reflection is mirrored."""
        z = self._symbols.variables
        for n in self._light:
            earlier = f"a{n} - 2 * m{n}" if n in self._varying else f"a{n}"
            domain = self._formulas.axes[n].domain
            self._lines.append(f"{z[n]} += 0.5 * (b{n} - {f'turn{n} * ' if domain else ''}({earlier}))")
            if domain:
                self._reflect(n)

    def _reflect(self, n: int) -> None:
        position = self._symbols.variables[n]
        left, right = (f"float({self._scalar(wall)})" for wall in self._formulas.axes[n].domain)
        self._lines.append(f"{position}, turn{n} = folded({position}, {left}, {right})")

    def _judge(self) -> None:
        """Sets `accepted`, and undoes the move if that is false. Where the potential is no number, it is."""
        axes = self._formulas.axes
        z = self._symbols.variables
        self._assign({"ub": self._formulas.walls})
        slopes = [f"(fa{n} - Fa{n})" if axis.force else f"-Fa{n}" for n, axis in enumerate(axes)]
        temperature = sympy.Add(*(1 / axis.beta for axis in axes)) / len(axes)
        allowed = self._scalar((_UNEXPECTED + len(axes)) * temperature)
        self._lines += [
            f"expected = {' + '.join(f'{slope} * ({z[n]} - old{n})' for n, slope in enumerate(slopes))}",
            f"accepted = ub - ua - expected <= {allowed} + abs(expected) / 4",
            *(f"{name} = {name} if accepted else {'-' * (n >= len(axes))}old{n}" for n, name in enumerate(z)),
            f"{self._at(self._rejected)} += 0.0 if accepted else share",
        ]

    def _add(self, row: int, gain: str, otherwise: str = "0.0") -> None:
        """Adds to a total. `otherwise` is for a move that is rejected."""
        gain = gain if self._formulas.walls is None else f"{gain} if accepted else {otherwise}"
        self._lines.append(f"{self._at(row)} += {gain}")

    def _evaluate(self, stage: str, *, with_forces: bool, with_integrands: bool = True) -> None:
        """With the forces come each overdamped coordinate's drift over a move, and each friction that a kick needs."""
        named = {}
        for n, axis in enumerate(self._formulas.axes * with_forces):
            named[f"F{stage}{n}"] = axis.total
            if axis.force:
                named[f"f{stage}{n}"] = axis.force
            if n in self._heavy and n in self._varying:
                named[f"y{stage}{n}"] = axis.friction
        integrands = list(enumerate(self._formulas.integrands)) * with_integrands
        self._assign(named | {f"g{stage}{n}": self._length / 2 * integrand for n, integrand in integrands})
        if with_forces and stage != "c":
            light = {n: axis._replace(force=sympy.Symbol(f"F{stage}{n}")) for n, axis in self._light.items()}
            self._assign({f"{stage}{n}": self._length * drift(self._symbols, n, axis) for n, axis in light.items()})

    def _add_totals(self, late: str) -> None:
        def along(force: str, n: int) -> str:
            if n in self._irregular:
                end = "c" if n in self._light else late
                return f"0.5 * ({force}a{n} + {force}{end}{n}) * ({self._symbols.variables[n]} - old{n})"
            if self._formulas.axes[n].mass is not None:
                return f"0.5 * ({force}a{n} + {force}{late}{n}) * (d{n} + e{n})"
            return f"0.5 * ({force}a{n} * (a{n} + n{n}) + {force}b{n} * (b{n} + n{n}))"

        axes = list(enumerate(self._formulas.axes))
        pushed = [axis.force for n, axis in axes if n in self._irregular and n in self._light]
        if any(pushed) or (pushed and self._formulas.separate_heats):
            self._evaluate("c", with_forces=True, with_integrands=False)
        for n, axis in axes:
            if axis.force:
                self._add(self._work + 1, along("f", n))
        for n, axis in axes * self._formulas.separate_heats:
            gain = (
                f"-{along('F', n)}"
                if axis.mass is None
                else f"(r{n} * r{n} - q{n} * q{n}) * {self._scalar(1 / (2 * axis.mass))}"
            )
            self._add(self._work + 2 + n, gain)
        for n in range(len(self._formulas.integrands)):
            self._add(self._integrals + n, f"ga{n} + gb{n}", otherwise=f"2 * ga{n}")

    def _assign(self, named: dict[str, Symbolic], *, hoist: bool = True) -> None:
        expressions = [self._hoist(term) if hoist else term for term in named.values()]
        shared, reduced = sympy.cse(expressions, self._temporaries, order="none")
        self._lines += [f"{name} = {self._code(term)}" for name, term in (*shared, *zip(named, reduced, strict=True))]

    def _hoist(self, expression: Symbolic) -> Symbolic:
        """With a symbol for each part that is constant along a segment, so that it is computed once."""
        if expression.is_Atom:
            return expression
        if expression.free_symbols <= self._steady:
            return self._hoisted.setdefault(expression, sympy.Symbol(f"k{len(self._hoisted)}"))
        parts = expression.args
        if expression.is_Add or expression.is_Mul:
            steady = expression.func(*(part for part in parts if part.free_symbols <= self._steady))
            parts = steady, *(part for part in parts if not part.free_symbols <= self._steady)
        return expression.func(*map(self._hoist, parts))

    def _scalar(self, expression: Symbolic) -> str:
        return self._code(self._hoist(expression))

    def _code(self, expression: Symbolic) -> str:
        return self._printer.doprint(expression)

    def _at(self, row: int) -> str:
        return f"row[{row * self._lanes} + lane]"

    def _load(self, names: Iterable[Symbolic], first: int) -> list[str]:
        return [f"{name} = {self._at(row)}" for row, name in enumerate(names, start=first)]

    def _store(self, values: Iterable[Symbolic], first: int) -> list[str]:
        return [f"{self._at(row)} = {value}" for row, value in enumerate(values, start=first)]


def _above_0(value: Symbolic) -> Symbolic:
    return value + sympy.Float(1e-30)
