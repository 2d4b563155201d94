"""The friction of a Markov system: β times the power that the sources π × (∂H − ⟨∂H⟩) dissipate in its links."""

from collections.abc import Callable

from scipy.special import softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.response import Friction, Neighbourhood, refuse_friction, thermal_sources
from shortcut_train.physics.numerics.resistance import Circuit


def friction_of_jumps(
    energies: Callable[[Array], Array], entropy: Array, source: Array, target: Array, rates: Callable[[Array], Array]
) -> Friction:
    """The jumps are listed both ways. `energies` gives (batch, states) at some points, and `rates` (batch, jumps)."""
    is_upward = source < target
    circuit = Circuit(len(entropy), source[is_upward], target[is_upward])

    if not circuit.is_connected:
        refuse_friction("the links do not connect all states, so the system does not settle in the Gibbs state")

    def tensors(places: Neighbourhood, beta: float) -> Array:
        levels, slopes = places.expanded(energies)
        gibbs = softmax(entropy - beta * levels, axis=1)
        conductances = gibbs[:, source[is_upward]] * rates(places.points)[:, is_upward]
        return beta * circuit.power(thermal_sources(gibbs, slopes), conductances, gibbs)

    return Friction(energies, tensors, circuit.effort + 200 * len(entropy) + 10 * len(source))
