"""The physics of a network: its states, their energies and entropies, and the jumps that the baths make."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import logsumexp

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import Jumps, Tally
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.baths import Baths, Contact, contacts_of
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.problem.formula import formula_of
from shortcut_train.physics.problem.indexed import Expanded
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.operators import is_diagonal, is_matrix
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.markov.keys import MarkovKeys
from shortcut_train.physics.systems.markov.network.energy import Energy
from shortcut_train.physics.systems.markov.network.formulas import Indexed, Rows, StateExpression
from shortcut_train.physics.systems.markov.network.jumps import Contacted, JumpClasses
from shortcut_train.physics.systems.markov.network.layout import Layout, layout_of
from shortcut_train.physics.systems.markov.network.states import States

_SOME_ROWS = 5  # that stand for all, where a formula is searched for narrow features
_NUMBERS_AT_ONCE = 2**22


class NetworkModel(Model):
    """`kind = "markov"`, with variables or with many states. An operator is a vector, with a value for each state."""

    def __init__(self, problem: KnownProblem) -> None:
        super().__init__(problem)
        self.keys = cast("MarkovKeys", problem.kind_keys)
        self.layout: Layout = layout_of(problem, self.keys)
        self.states: States = self.layout.states
        self.rows = Rows(self.states)

    # What was given

    def diagonal(self, key: str, given: Any) -> Array:
        """The values of an operator that must not change in time."""
        if isinstance(given, str):
            return self.rows.fixed(key, given)
        if is_matrix(given):
            if not is_diagonal(given):
                raise BadKey(key, 'is not diagonal. Give a value for each state, or set kind = "lindblad".')
            given = given.diagonal().real
        if len(given) != self.states.count:
            cause = f"has {len(given):,} states, but the system has {self.states.count:,}. Give a value for each."
            raise BadKey(key, cause)
        return given

    def _observable(self, key: str, given: Any) -> Array:
        if isinstance(given, str) and not self.keys.variables:
            raise BadKey(key, "is text, but there are no variables. Give a value for each state.")
        return self.diagonal(key, given)

    @cached_property
    def state_entropy(self) -> Array:
        given = self.keys.state_entropy
        return np.zeros(self.states.count) if given is None else self.diagonal("state_entropy", given)

    @cached_property
    def explicit_start(self) -> Array | None:
        start = self.problem.initial_state
        if not isinstance(start, dict):
            return None if start is None else self.diagonal("initial_state", start)
        number = self.states.number_of(self.states.sites.places_of("initial_state", start))
        if number is None:
            raise BadKey("initial_state", "lies outside the `sector`: no chain of changes joins the two. Change one.")
        return np.eye(1, self.states.count, number)[0]

    @cached_property
    def explicit_target(self) -> Array | None:
        target = self.problem.target
        return self.diagonal("target", target) if isinstance(target, np.ndarray) else None

    # The energies

    @cached_property
    def energy_formula(self) -> Expanded | None:
        """`hamiltonian`, if it is text."""
        given = self.keys.hamiltonian
        return self.rows.expanded("hamiltonian", given) if isinstance(given, str) else None

    @cached_property
    def stated_terms(self) -> list[tuple[Expression, Array]]:
        """All of the energy but the `energy_formula`, as coefficients and operators."""
        scope = self.problem.scope
        terms: list[tuple[Expression, Array]] = []
        if self.keys.hamiltonian is not None and self.energy_formula is None:
            terms.append((Expression("hamiltonian", 1.0, scope), self.diagonal("hamiltonian", self.keys.hamiltonian)))
        for name, control in self.problem.controls.items():
            if control.operator is not None:
                key = f"controls.{name}.operator"
                coefficient = StateExpression(key, name, scope, program=formula_of([name]))
                terms.append((coefficient, self.diagonal(key, control.operator)))
        for number, term in enumerate(self.keys.terms):
            coefficient_of_term = Expression(f"terms[{number}].coefficient", term.coefficient, scope)
            coefficient_of_term.check_names()
            terms.append((coefficient_of_term, self.diagonal(f"terms[{number}].operator", term.operator)))
        return terms

    @cached_property
    def energy(self) -> Energy:
        fixed = np.zeros(self.states.count)
        terms = list(self.stated_terms)
        rest: Indexed | None = None
        if self.energy_formula:
            whole = Expression("hamiltonian", self.keys.hamiltonian, self.problem.scope)
            split, splitter = self.rows.split(whole.key, self.energy_formula)
            fixed = self.rows.finite(whole.key, split.fixed_part)
            for formula, column in split.changing_parts:
                coefficient = StateExpression(whole.key, whole.given, whole.scope, program=formula)
                terms.append((coefficient, self.rows.finite(whole.key, column)))
            rest = self.rows.indexed(whole, split.rest, splitter) if split.rest else None
        fixed = sum((factor.fixed * column for factor, column in terms if factor.fixed is not None), fixed)
        return Energy.of(fixed, [(factor, column) for factor, column in terms if factor.controlled], rest)

    def free_energy(self, point: Array, beta: float) -> float:
        """Of the Gibbs state."""
        return float(-logsumexp(self.state_entropy - beta * self.energy.at(point)) / beta)

    def free_energy_change(self, beta: float) -> float:
        return self.free_energy(self.points.final, beta) - self.free_energy(self.points.initial, beta)

    # The baths

    @cached_property
    def contacted(self) -> list[Contacted]:
        contacts = contacts_of(self.problem, self.problem.baths)
        return [self._contacted(number, contact) for number, contact in enumerate(contacts)]

    def rows_of_bath(self, number: int) -> Rows:
        return Rows(self.states, self.layout.links[number], has_index=self.layout.has_index[number])

    def _contacted(self, number: int, contact: Contact) -> Contacted:
        rows = self.rows_of_bath(number)
        rate = rows.changing(contact.rate.key, contact.rate.given, contact.rate.sign, "energy")
        force = rows.changing(contact.force.key, contact.force.given)
        contact = replace(contact, rate=rate.expression, force=force.expression)
        return Contacted(contact, self.layout.links[number], rate, force)

    @cached_property
    def baths(self) -> Baths:
        return Baths(self.problem, [bath.contact for bath in self.contacted])

    @cached_property
    def jumps(self) -> list[JumpClasses]:
        """Each bath's. Links that a quantity counts are in classes of their own."""
        counts = [quantity.count for quantity in self.problem.quantities.values() if isinstance(quantity.count, tuple)]
        classes = []
        for number, bath in enumerate(self.contacted):
            forwards = Jumps(number, 0.0, 1, bath.links.source, bath.links.target)
            counted = [Tally(counts={number: links}).weights(forwards).astype(int) for links in counts]
            classes.append(JumpClasses(bath, self.energy, self.state_entropy, counted))
        return classes

    def _physics_formulas(self) -> list[Expression]:
        return [*self.energy.formulas, *self.baths.formulas]

    def _local_values(self, points: Array) -> dict[str, Array]:
        """The range of each column, and of the energies that jumps give to a bath."""
        shares = np.linspace(0, 1, _SOME_ROWS)
        ones = np.ones(points.shape[:-1])
        formulas = [formula for formula in self._physics_formulas() if isinstance(formula, StateExpression)]
        values = {
            name: np.multiply.outer(np.quantile(column, shares), ones)
            for formula in formulas
            for name, column in formula.columns.items()
        }
        if any("energy" in contact.rate.names for contact in self.baths.contacts):
            sizes = np.concatenate([np.abs(jumps.released(points)) for jumps in self.jumps], axis=-1)
            values["energy"] = np.maximum(np.quantile(sizes, shares, axis=-1), 1e-6 / self.beta_scale)
        return values

    # Scales. They go by what one jump changes, since the whole energy grows with the system's size.

    def scales_of(self, observables: list[Array], wanted: Array) -> ConditionScales:
        return ConditionScales.of_spectra(wanted, np.array(observables))

    def in_batches(self, points: Array) -> list[Array]:
        """So that the rates of all classes at each batch of these `points` (count, p) fit into memory."""
        numbers = len(points) * sum(jumps.count for jumps in self.jumps)
        return np.array_split(points, min(len(points), 1 + numbers // _NUMBERS_AT_ONCE))

    def _stiffness(self, controls: Array) -> Array:
        def of_batch(points: Array) -> Array:
            betas = self.baths.least_beta(points)[:, None]
            each = [np.log1p(betas * np.abs(jumps.released(points))).mean(axis=1) for jumps in self.jumps]
            return np.sum(each, axis=0)

        return np.concatenate([of_batch(points) for points in self.in_batches(controls)])

    def _energy_changes(self, path: Array) -> Array:
        def of_batch(moves: Array) -> Array:
            before, after = np.split(moves, 2, axis=1)
            each = [np.abs(jumps.energy_loss.at(after) - jumps.energy_loss.at(before)) for jumps in self.jumps]
            return np.concatenate(each, axis=1).max(axis=1)

        return np.concatenate([of_batch(moves) for moves in self.in_batches(np.hstack([path[:-1], path[1:]]))])
