"""How much each control of a known model must change to matter."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.states import Physics

_PLACES = 5
_STEP = 1e-4  # of the bounds' width


def control_units(system: Physics) -> tuple[Array, Array]:
    """The change of each control that matters; and how far a change of 1 moves the energy levels, at most."""
    model = system.model
    if (operators := model.linear_operators) is not None:
        shifts = system.spread(operators)
        thermal = (model.drive_scale or model.beta_scale) * shifts
    else:
        shifts, thermal = _sensitivities(system)
    return 1 / np.maximum(thermal, 4 / np.ptp(model.ranges.search_bounds, axis=0)), shifts


def _sensitivities(system: Physics) -> tuple[Array, Array]:
    """Through formulas: how far each control moves the levels; and what it does in k_B T, or to a rate.

    They are taken between the two ends, and a little to each side, as a formula may be flat at just those values.
    """
    model = system.model
    spread = system.spread
    low, high = model.ranges.search_bounds
    ends = np.array([model.ranges.initial, model.ranges.final])
    # A temperature or a rate has no scale but its own size.
    sizes = np.abs(ends).max(axis=0)
    count = len(low)
    widths = np.where(sizes > 0, np.minimum(high - low, 20 * sizes), high - low)
    places = np.linspace(ends[0], ends[1], _PLACES) + 0.05 * widths * np.linspace(-1, 1, _PLACES)[:, None]
    places = np.clip(places, low, high - _STEP * widths)[:, None]
    controls = places + np.vstack([np.zeros(count), np.diag(_STEP * widths)])
    steps = _STEP * widths
    controls = model.points.at(controls, (np.arange(_PLACES)[:, None] + 0.4) / _PLACES)

    def slopes(values: Array | float) -> Array:
        values = np.broadcast_to(values, controls.shape[:-1])
        return np.abs(values[:, 1:] - values[:, :1]) / steps

    energies = system.energy_at(controls)
    shifts = spread(energies[:, 1:] - energies[:, :1]) / steps
    thermal = (model.drive_scale or 0) * shifts
    for formula in model.baths.collapse_rates:
        thermal = np.maximum(thermal, slopes(values := formula(controls)) / max(np.max(values), 1e-300))
    for contact in model.baths.contacts:
        beta, rate = (
            np.broadcast_to(values, controls.shape[:-1])
            for values in (contact.beta(controls), model.baths.typical_rate(contact, controls, 1 / model.beta_scale))
        )
        felt = contact.bath.jump is None  # a local bath feels its gap, and not the levels
        by_energy = beta[:, :1] * (felt * shifts + slopes(contact.force(controls)) + slopes(contact.gap(controls)))
        by_temperature = slopes(beta) * (1 / beta[:, :1] + felt * spread(energies[:, :1]))
        thermal = np.max([thermal, by_energy, by_temperature, slopes(rate) / max(rate.max(), 1e-300)], axis=0)
    return shifts.max(axis=0), thermal.max(axis=0)
