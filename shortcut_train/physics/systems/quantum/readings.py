"""What is read from a quantum system's density matrices, whichever equation moves them."""

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.levels.two_level.recognition import bloch_vector
from shortcut_train.physics.systems.quantum.packing import packed
from shortcut_train.physics.systems.quantum.statement.subsystems import Space
from shortcut_train.physics.systems.quantum.summary import subsystem_columns

BLOCH = ("sigma_x", "sigma_y", "sigma_z")


def bloch_names(levels: int) -> tuple[str, ...]:
    """The columns of the Bloch vector, which only a qubit has."""
    return BLOCH if levels == 2 else ()


def matrix_columns(states: Array, space: Space) -> dict[str, Array]:
    """The trajectory's columns for `states` (times, levels, levels), other than their populations."""
    columns = subsystem_columns(space, states.diagonal(axis1=1, axis2=2).real)
    if states.shape[-1] == 2:
        columns |= zip(BLOCH, bloch_vector(states).T, strict=True)
    flat = states.reshape(len(states), -1)
    return columns | {"rho_real": flat.real, "rho_imag": flat.imag}


def observed(states: Array) -> Array:
    """(batch, levels²): Re ρ + Im ρ, which keeps all of a Hermitian ρ. It is what a policy sees."""
    return packed(states)
