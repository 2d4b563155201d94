"""The keys of a quantum system."""

from collections.abc import Mapping
from typing import Any

from shortcut_train.physics.problem.parts import Collapse
from shortcut_train.physics.problem.validation import BadKey, Tables
from shortcut_train.physics.systems.levels.keys import LevelKeys


class QuantumKeys(LevelKeys):
    """`kind = "lindblad"`. Each bath has a `coupling`, or a `jump` and its `gap`."""

    bath_keys = ("coupling", "jump", "gap", "spectrum", "cutoff")

    collapse: Tables[Collapse] = ()

    @classmethod
    def spelt_out(cls, given: Mapping[str, Any]) -> Mapping[str, Any]:
        terms = given.get("collapse")
        if not isinstance(terms, list | tuple):
            return given
        return {**given, "collapse": [_as_collapse(number, term) for number, term in enumerate(terms)]}

    @property
    def collapse_terms(self) -> dict[str, Collapse]:
        return {f"collapse[{number}].operator": term for number, term in enumerate(self.collapse)}


def _as_collapse(number: int, given: Any) -> Any:
    """A bare operator has the rate 1, as in QuTiP."""
    in_qutips_way = isinstance(given, list | tuple) and len(given) == 2 and hasattr(given[0], "full")
    if in_qutips_way or type(given).__name__ == "QobjEvo":
        cause = 'changes in time. Give Collapse(operator=…, rate="…"), whose rate is the squared coefficient, in t.'
        raise BadKey(f"collapse[{number}]", cause)
    return given if isinstance(given, Mapping | Collapse) else {"operator": given}
