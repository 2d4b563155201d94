"""The columns that compare a result with the ramp and the geodesic. A user's own name wins over any of them."""

from collections.abc import Collection, Mapping
from typing import Any

import pyarrow as pa

COMPARISONS: dict[str, pa.DataType] = {
    "free_energy_change": pa.float64(),
    "excess_work": pa.float64(),
    "ramp_objective": pa.float64(),
    "ramp_error": pa.float64(),
    "ramp_distance": pa.float64(),
    "ramp_reached": pa.bool_(),
    "ramp_excess_work": pa.float64(),
    "thermodynamic_length": pa.float64(),
    "geodesic_objective": pa.float64(),
    "geodesic_reached": pa.bool_(),
    "geodesic_excess_work": pa.float64(),
}
_BEYOND_CHANCE = 3.0  # standard errors


def comparisons_in(row: Mapping[str, Any], taken: Collection[str]) -> dict[str, Any]:
    """All of them. Those whose names are `taken` by the user's own columns are None."""
    return {name: None if name in taken else row.get(name) for name in COMPARISONS}


def saving(row: Mapping[str, Any], compared: Mapping[str, Any], objective: str, *, maximised: bool) -> str | None:
    """What the result in that `row` saves against the ramp, as text. `objective` is the name of what is optimised.

    The share is of what the ramp wastes: its entropy production, or its excess work.
    """
    ramp = compared["ramp_objective"]
    if ramp is None or row["status"] != "reached":
        return None
    if not compared["ramp_reached"]:
        return "ramp misses"
    saved = (row["objective"] - ramp) * (1 if maximised else -1)
    if error := (compared["ramp_error"] or 0) + (row["objective_error"] or 0):
        return f"{saved:.3g} ± {error:.1g}" if abs(saved) > _BEYOND_CHANCE * error else "within noise"
    waste = {"entropy_production": ramp, "work": compared["ramp_excess_work"]}.get(objective)
    if abs(saved) <= 1e-12 * abs(ramp):
        return "0"
    return f"{saved:.4g} ({100 * saved / waste:.3g} %)" if waste and 0 < saved <= waste * (1 + 1e-9) else f"{saved:.4g}"
