"""A mobility that depends on the position: whether it is positive, and where it changes on a small scale."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.particle.model import ParticleModel

_LEAST_SHARE = 1e-3  # of the total mobility, below which a bath's own hardly matters
_MOST_LINES = 16  # points, at each of which the whole domain is searched
_BESIDE = 1e-6  # of the domain
_DIP = 1e-3  # of the mobility that far to either side, below which it is taken to touch 0


def logarithms_of_mobilities(model: ParticleModel) -> list[Expression]:
    """One for each that depends on x. They are −∞ while all baths are off, so only their `formula` may be computed."""
    contacts = model.baths.contacts
    total = " + ".join(f"({contact.rate.given})" for contact in contacts)
    floor = f" + {_LEAST_SHARE} * ({total})" if len(contacts) > 1 else ""
    return [
        Expression(contact.rate.key, f"log(({contact.rate.given}){floor})", model.problem.scope, local="x")
        for contact in contacts
        if "x" in contact.rate.names
    ]


def check_mobility(model: ParticleModel, places: Array) -> None:
    """At each of the `places`, the baths together must move the particle everywhere between the walls, or nowhere."""
    baths = model.baths
    baths.are_off(places)  # computing a formula refuses values that it may not have
    ends = model.position(np.array([0.0, 1.0]))
    for logarithm in logarithms_of_mobilities(model):
        points = places[:: -(-len(places) // _MOST_LINES)] if logarithm.controlled else places[:1]
        lines, shares = model.smooth_cells(logarithm, points).cells.samples()
        is_inside = np.abs(shares - 0.5) < 0.5 - 2 * _BESIDE
        for line, point in enumerate(points):
            if model.ring and not baths.are_off(point) and not baths.total_mobility(point, ends).all():
                raise _vanishing(logarithm, ends[baths.total_mobility(point, ends).argmin()])
            x = model.position(shares[is_inside & (lines == line)] + np.array([[-_BESIDE], [0], [_BESIDE]]))
            before, here, after = (baths.total_mobility(point, row) for row in x)
            vanishes = here <= _DIP * np.minimum(before, after)
            if vanishes.any() and here.any():
                place = x[1, vanishes][here[vanishes].argmin()]
                raise _vanishing(logarithm, place if abs(place) > _BESIDE * np.ptp(ends) else 0.0)


def _vanishing(mobility: Expression, place: float) -> BadKey:
    return BadKey(
        mobility.key,
        f"is a mobility that falls to 0 at x = {place:.6g}, which the particle could never cross. It may do so only at "
        "a wall: mend the formula, or let a domain with walls end there.",
    )
