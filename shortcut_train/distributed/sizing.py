"""How many CPUs a private Ray takes on each node, and whether a trial fits on them."""

import os
from dataclasses import replace

from shortcut_train.distributed.cluster.place import Place
from shortcut_train.distributed.cpus import available_cpus
from shortcut_train.distributed.slurm.allocation import Share, job_id, own_share
from shortcut_train.distributed.slurm.memory import MORE_MEMORY, cpus_within_memory, megabytes_needed
from shortcut_train.errors import InputError


def sized(place: Place, cpus: int | None, actors: int) -> Place:
    """Return `place` with the CPUs to use on each node. Raises InputError if a trial's `actors` do not fit.

    `cpus` is the user's limit. A cluster's size is known only there, so its driver makes the check.
    """
    if place.kind == "slurm":
        if cpus is None:
            return _on_all_nodes(place, actors)
        place = Place("local", f"this machine (--cpus leaves the other nodes of {place.description} idle)")
    limited = place.using(cpus)
    if limited.kind != "local":
        return limited
    if cpus is not None and actors > cpus:
        raise InputError(f"actors is {actors}, and each needs a CPU, but cpus is {cpus}. Allow {actors} or more.")
    share = own_share()
    if actors > available_cpus():
        if share:
            supply = f"Slurm job {job_id()} has {available_cpus()} here"
            remedy = "ask Slurm for more"
        else:
            supply = f"this machine has {available_cpus()}"
            remedy = "a cluster"
        raise InputError(f"actors is {actors}, and each needs a CPU, but {supply}. Use fewer actors, or {remedy}.")
    if share is None:
        return limited
    here = replace(share, cpus=cpus or available_cpus())
    usable, warnings = _within_memory([here], actors)
    return replace(place.using(usable[0]), warnings=warnings)


def _on_all_nodes(place: Place, actors: int) -> Place:
    """Size a Ray that spans every node of a Slurm job."""
    head_share = own_share()
    # On a login node, the head runs no trials.
    here = replace(head_share, cpus=available_cpus()) if head_share else Share(0, None)
    shares = [here, *place.other_nodes.values()]
    total = sum(share.cpus for share in shares)
    if actors > total:
        raise InputError(
            f"actors is {actors}, and each needs a CPU, but {place.description} has {total}. "
            "Use fewer actors, or ask Slurm for more."
        )
    usable, warnings = _within_memory(shares, actors)
    other_nodes = {
        node: replace(share, cpus=cpus)
        for (node, share), cpus in zip(place.other_nodes.items(), usable[1:], strict=True)
    }
    names = {node.name for node in other_nodes}
    if head_share is not None:
        names.add(os.environ["SLURMD_NODENAME"])
    nodes = f"{len(names)} nodes" if len(names) > 1 else "node"
    description = (
        f"{_cpus_in_words(sum(usable))} of the {nodes} of {place.description} (a private Ray, started with srun)"
    )
    return replace(place, description=description, cpus=usable[0], other_nodes=other_nodes, warnings=warnings)


def _cpus_in_words(count: int) -> str:
    return "1 CPU" if count == 1 else f"{count} CPUs"


def _within_memory(shares: list[Share], actors: int) -> tuple[list[int], tuple[str, ...]]:
    """The CPUs of each node, the head first, that its memory can keep busy; and a warning if those are not all."""
    usable = [cpus_within_memory(share, actors, head=index == 0) for index, share in enumerate(shares)]
    short = [(index, share) for index, share in enumerate(shares) if usable[index] < share.cpus]
    if not short:
        return usable, ()
    index, share = short[0]
    needed = megabytes_needed(share.cpus, actors, head=index == 0)
    shortage = (
        f"Slurm job {job_id()} has too little memory: {share.megabytes} MB on a node, "
        f"where trials on {_cpus_in_words(share.cpus)} need about {needed} MB."
    )
    if sum(usable) < max(1, actors) or any(not usable[index] for index, _ in short):
        raise InputError(f"{shortage} {MORE_MEMORY}")
    total = sum(share.cpus for share in shares)
    return usable, (f"{shortage} So the run uses {sum(usable)} of {total} CPUs. {MORE_MEMORY}",)
