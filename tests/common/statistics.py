"""Variants of some kinds, with fluctuations in their objectives or a friction that depends on the position.

As kinds of their own, they meet every feature and every check. CI has the time for a few of their cells.
"""

from dataclasses import replace
from functools import partial

from tests.common.features import merged, without
from tests.common.kinds import KINDS, final_mean_equals, population, trap
from tests.common.traps import STIFFNESS

PLAIN_KINDS = {kind.name: kind for kind in KINDS}
# At small fluctuations it is about the mean work, so the optimum stays near that of the plain kind.
RISK = "(work / 2 + 2.5 * kT * log(risk) + 0.05 * work_variance / kT)"
IN_CI = {"risky-markov-steps", "risky-markov-cycle", "risky-linear-langevin-steps"}


def with_risk(plain_keys, counted, units, speed):
    """The keys of a count in `counted` put a price on its variance too."""
    keys = without(plain_keys(units, speed), "initial_state")  # since the work needs a start without coherences
    quantities = {"risk": {"exp_work": -0.2}}
    objective = keys["minimize"].replace("work", RISK)
    if counted:
        quantities["noise"] = counted | {"variance": True}
        objective += " + 0.01 * kT * noise"
    return merged(keys, {"quantities": quantities, "minimize": objective})


def risky(name, counted=None, **changes):
    plain = PLAIN_KINDS[name]
    twin = plain.twin and replace(plain.twin, keys=partial(with_risk, plain.twin.keys, None))
    variant = replace(plain, name=f"risky-{name}", keys=partial(with_risk, plain.keys, counted), twin=twin)
    price = "0.05 * power_variance / kT" + " + 0.01 * kT * noise" * bool(counted)
    return replace(variant, price_in_a_cycle=price, **changes)


def near_a_wall(units, speed, *, sampled):
    """The trap between walls, with a friction that grows towards the left one."""
    keys = without(trap(units, speed), "coordinates", "sampled")
    friction = f"{STIFFNESS} * kT * tau / size^2 / {speed} * (0.5 + 1 / (1 + x / size))"
    domain = [0, 4 * units.control]
    if sampled:
        return keys | {"coordinates": {"x": {"friction": friction, "domain": domain}}}
    return keys | {"kind": "particle", "domain": domain, "baths": [{"rate": f"1 / ({friction})"}]}


ON_A_GRID = replace(
    PLAIN_KINDS["sampled-langevin"].twin,
    name="particle-near-a-wall",
    row="`particle`",
    keys=partial(near_a_wall, sampled=False),
    condition_unit=lambda units: units.control,
    has_hessian_in_a_cycle=False,
    learning_error=1e-2,
)
VARIANTS = [
    risky("markov", {"count": [[0, 1]]}, arrival=final_mean_equals(population(1, 3), 0.07)),
    risky("qutrit"),
    risky("device", {"count": True}),
    risky("closed"),
    # On 512 sites, rounding alone moves a second derivative by the duration as far as its check allows.
    risky("particle", changes={"free-duration": {"sites": 128}}),
    risky("linear-langevin", has_hessian=False),
    risky("sampled-langevin"),
    ON_A_GRID,
    replace(
        PLAIN_KINDS["sampled-langevin"],
        name="bead-near-a-wall",
        keys=partial(near_a_wall, sampled=True),
        twin=ON_A_GRID,
    ),
]
