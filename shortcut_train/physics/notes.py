"""Every doubt that can stand beside a result, worded in this one place.

Whoever finds a reason for doubt makes a note of it, as in `Doubt.WALL_REACHED.note(walls="3")`. The note keeps its
code and its values beside its text, so notes can be compared and merged without reading them.
"""

from collections.abc import Iterable, Mapping
from enum import Enum, unique
from typing import Any, Self


@unique
class Doubt(Enum):
    """The value is the wording. It names the cause and a remedy, and takes the note's values by their names."""

    # Approximations that the problem itself makes, and that the replay therefore shares

    TIME_UNRESOLVED = (
        "The steps do not resolve the formulas' dependence on t, which is held at the middle of each. With the "
        "same controls on steps that are cut finer, {change}. Use ramps (--shape linear), along which t runs."
    )
    TOO_FAST = (
        "The figures may be far off: {key} oscillates or switches too often to be followed, as near t = {time:.4g}. "
        "It would take over {most:,} parts. Use a frame that rotates with a carrier, or its average over a period."
    )
    TOO_FEW_POINTS = (
        "The {points} points that stand for the distribution of {name} are too few for this protocol: with {more}, "
        "{change}. Raise uncertain.{name}.points."
    )
    FORM_DIFFERS = (
        "The figures are for ramps between the knots. With the form of {names} itself, {change}. If the apparatus "
        "plays that formula, more steps bring the two closer."
    )
    FORM_UNRESOLVED = (
        "The steps do not resolve the form of {names}, so the figures hold only for the ramps between the knots. "
        "{findings} Use more steps, or for a fast carrier a frame that rotates with it."
    )

    # What the tolerance hides

    SMALL_POPULATION = (
        "The target has populations below the tolerance: it asks for {asked:.3g} in one state, and the protocol "
        "delivers {delivered:.3g}. If that matters, lower --tolerance."
    )
    SMALL_MEAN = (
        "The tolerance does not resolve conditions[{number}]: it asks for {asked:.12g}, and the protocol delivers "
        "{delivered:.12g}. If that matters, lower --tolerance."
    )

    # The replay, and laws that must hold

    REPLAY_DISAGREES = (
        "The replay differs from the fast path by {error:.3g}, above {tolerance:.2g}. Do not use these numbers. "
        "Extreme energies, rates or times can cause this; if not, please report it."
    )
    FEW_DIGITS = "Σ is so small that rounding errors matter: the replay differs from it by {error:.2g}."
    LAW_BROKEN = "{finding} Do not use these numbers, and please report it."
    SECOND_LAW_BROKEN = "The entropy production is {value:.3g}, below 0."
    WORK_TOO_LOW = "The work is {work:.7g}, below {name}, {least:.7g}, which no protocol beats."
    CARNOT_BEATEN = "The cycle's {name} is {value:.6g}, above Carnot's {limit:.6g}."
    BOUND_BEATEN = (
        "The protocol beats the bound {bound:.9g}, so the bound is wrong and is withheld. Please report this."
    )

    # The objective

    UNBOUNDED = (
        "The objective is unbounded: {key} has a pole at {where}, {evidence}. Its value here is no optimum. Optimise "
        "a formula without that pole, such as the argument of a logarithm or a difference in place of a ratio, or "
        "keep away from the pole by a condition."
    )

    # Quantum systems

    NEARLY_EQUAL_GAPS = (
        "The model is in doubt: at t = {time:.4g} two gaps differ by {difference:.2g}, far less than the rate "
        "{rate:.2g}, yet are treated as different, as the secular approximation has it. Even the sign of a result "
        "may then be wrong, as it can be for a truncated oscillator. The model holds if the bounds or the Hamiltonian "
        "keep these gaps further apart than the rate, or if they are exactly equal. Otherwise set secular = false "
        'on the baths. For a harmonic oscillator there is kind = "oscillator".'
    )
    LOCAL_BATH_FITS = (
        "All jumps of baths[{number}] have nearly one gap and one operator, so it may be stated as a local bath, which "
        "has no such doubt: give the lowering part of its `coupling` as `jump`, and that gap as `gap`."
    )
    JUMP_REVERSED = (
        "baths[{number}].jump raises the energy of H by about its gap, but is taken to give that energy to the bath. "
        "Its adjoint may be meant."
    )
    WORK_OF_LOCAL_BATHS = (
        "`{whole}` is not the controls' alone: it includes the work of the local baths' coupling, since a jump gives "
        "its bath the `gap` whatever it takes from H. So it depends on the frame in which H is written. The controls' "
        "own part is `{own}`."
    )
    CUT_OFF_MATTERS = (
        "The cut-off of {name} matters: the figures are those of a model in which it has just {levels} levels. With "
        "{more} levels and the same protocol, {change}. Unless {levels} are meant, raise subsystems.{name}.levels."
    )
    CUT_OFFS_MATTER = (
        "The cut-offs of {names} matter together: with more levels in each and the same protocol, {change}. Unless so "
        "few are meant, raise their `levels`."
    )
    CUT_OFF_REACHED = (
        "The cut-off of {name} may matter: the highest of its {levels} levels gets the population {population:.2g}, "
        "and the protocol could not be scored with more. Unless {levels} are meant, raise subsystems.{name}.levels."
    )
    ONLY_ARRIVAL = (
        "A closed system produces no entropy, so this is just one protocol that arrives. To choose among them, set "
        'minimize = "work" with a free target, or minimise an integral of the controls.'
    )

    # A network

    RANGE_REACHED = (
        "The variable {name} reaches the end {end} of its range with the probability {probability:.2g}, and only that "
        "end keeps it from going further. Widen variables.{name}.range, unless that limit is meant."
    )

    # A particle

    COARSE_GRID = "The grid of {sites} sites puts the objective off by {percent:.2g} % of the dissipation. {cure}."
    TOO_NARROW_FOR_THE_GRID = (
        "The figures may be far off: no grid can resolve all features of the potential, the mobility or the densities, "
        "such as one of width {width:.1g} at x = {place:.6g}. Narrow the domain, or make such features wider and fewer."
    )
    FEATURE_MOVES = (
        "The figures may be far off: a feature of the potential or the mobility of width {width:.1g}, as at x = "
        "{place:.6g}, moves too far for a grid to follow it. Make it wider, or round off a jump, as with tanh."
    )
    WALL_REACHED = "Probability reaches the wall at x = {walls}. Widen the domain, unless that is meant."
    RARE_PATHS_REACH_A_WALL = (
        "`{name}` depends on the wall at x = {wall:g}, which the rare paths that carry this mean reach. Widen the "
        "domain, unless that is meant."
    )
    DIVERGES_WITHOUT_WALLS = (
        "`{name}` diverges as the domain is widened: the paths that carry this mean pile up at the wall at x = "
        "{wall:g}, where the particle hardly ever is. So its value is set by that wall. Take an exp_work nearer to 0, "
        "or a protocol that changes the potential more gently."
    )

    # Linear Langevin equations

    MASS_TOO_LIGHT = (
        "The momentum of {name} relaxes {count:.0e} times within the duration, and rounding errors then swamp the "
        "slow motion. Remove coordinates.{name}.mass, for the overdamped limit."
    )

    # Sampled Langevin equations

    START_UNSETTLED = (
        "The start has not settled. Its steady state is no Gibbs state, so it is found by relaxing, and after a "
        "time of {time:.3g} the trajectories still remember where they began, as behind a high barrier. So the steady "
        "state is not known, and the figures may be for another start. State the one that you mean, as initial_state."
    )
    START_DRIFTS = (
        "The figures may be far off: held at the initial controls, the sampled start does not stay as it is, so it is "
        "not the steady state. State the start as initial_state, with a mean and a spread for each coordinate."
    )
    WELL_LEFT_OUT = (
        "The figures may be far off: the start has no samples in the well at {place}, though by its depth and width "
        "it should have many. Solve for each well by itself, with an initial_state that has a mean and a spread for "
        "each coordinate, and weight the results."
    )
    TOO_THIN_TO_SAMPLE = (
        "The figures may be far off: {key} has a feature of width {width:.1g} near {place}, which trajectories step "
        "over. Resolving it would take {moves:.1g} moves in an episode. {cure}."
    )
    MOMENTUM_UNRESOLVED = (
        "The figures may be far off: {key} depends on the position, so the moves must resolve the relaxation of the "
        "momentum, which would take {moves:.1g} of them in an episode. Remove that mass, for the overdamped limit."
    )
    STUCK_IN_A_WALL = (
        "The figures may be far off: even with a time step of {used:.3g}, trajectories spend {percent:.2g} % of the "
        "time stuck in a steep wall of the potential, as when the controls move it over them. Move the wall more "
        "gently, as with ramps (--shape linear) and max_slew, or make it softer."
    )
    TIME_STEP_UNCONVERGED = (
        "The figures have not converged in the time step: they are for {used:.3g}, and twice that changes them by "
        "more than their standard error. Give a shorter time_step."
    )
    LEARNING_STEP_TOO_LONG = (
        "The time step of {learning:.3g}, which learning uses, is too long for these controls, so the figures are "
        "for {used:.3g}. Learning may find better ones with time_step = {advised:.3g}."
    )

    # A simulator's noise

    NOISE_REPEATS = (
        "The simulator's noise, or a part of it, does not come from `rng` and repeats in every call, as if it were "
        "seeded anew. Learning then fits those few episodes, and the cost may come out too low. Take all randomness "
        "from `rng`."
    )
    NOISE_NOT_FROM_RNG = (
        "The simulator's noise does not all come from `rng`. If it did, learning would be faster, since episodes "
        "could be compared on common random numbers, and runs would repeat exactly."
    )
    DRAWS_VARY = (
        "How many random numbers the simulator draws depends on the controls, so episodes cannot be compared on "
        "common random numbers, and learning needs many more of them. Check the result with ten times the --episodes."
    )
    NOISE_SHARED = (
        "The episodes of a call are not independent, so the standard error comes from the scatter between calls. "
        "Check that each draw from `rng` has a size, with a number of its own for each episode."
    )

    # Means over episodes

    COARSE_SCORING = (
        "The scoring is too coarse for this result: {finding}. Score the {what} on more (evaluate --episodes {more})."
    )
    COARSE_ARRIVAL = (
        "The scoring is too coarse to confirm the tolerance of {tolerance:g}: the distance is {distance:.2g} ± "
        "{error:.2g}. Score the protocol on more episodes (evaluate --episodes)."
    )
    COARSE_CONDITIONS = (
        "The scoring is too coarse to confirm the tolerance of {tolerance:g}: a condition's standard error is "
        "{error:.2g} of its scale. Score the protocol on more episodes (evaluate --episodes)."
    )
    TOO_RARE = (
        "The episodes cannot show whether conditions[{number}] is met: it rests on an event that {seen} of "
        "{episodes:,} had, and so is known only to about {blur:.1g}. Confirming it would take some {more:.0e} "
        "(evaluate --episodes). Ask for less, or bound a mean that every episode adds to."
    )
    FEW_CARRY_THE_MEAN = (
        "A few episodes carry the mean `{name}`: {few} of {episodes:,} make up a tenth of it. So it may be too low by "
        "much more than its standard error. Compare with more episodes (evaluate --episodes)."
    )
    MAY_DIVERGE = (
        "The figures may be far off: a few episodes carry the mean `{name}`, and {few} of {episodes:,} make up a tenth "
        "of it. Its tail falls so slowly that the mean diverges, or rests on episodes too rare to be sampled. Take an "
        "exp_work nearer to 0, or a slower protocol."
    )
    RARE_WELL_CARRIES_THE_MEAN = (
        "The figures may be far off: starts near {place} add about {part:.2g} to the mean `{name}`, but their "
        "probability of {chance:.1g} is too small for the episodes to sample them. Take an exp_work nearer to 0. One "
        'overdamped coordinate can be kind = "particle", which needs no samples.'
    )
    HEAVY_TAIL = (
        "A few episodes dominate the mean {name}: {few} of {episodes:,} make up {percent:.0f} % of its deviations "
        "from the median. So the figure may be far off, by much more than its standard error, and learning may have "
        "missed the optimum."
    )

    # Learning

    STILL_IMPROVING = (
        "The policy was still improving when its episodes ran out: their last quarter lowered {what} by {gain:.2g}. "
        "Give it more (--episodes {more}){carry_on}."
    )
    TOO_FEW_UPDATES = (
        "With under {updates} updates, the policy was probably still improving when its episodes ran out. "
        "Give it more (--episodes {more}), or a smaller --batch."
    )
    CONDITIONS_BLURRED = (
        "Learning met the conditions only to their sampling error, so the optimum may differ from this result by "
        "about {blur:.2g}. Give it more (--episodes {more}) to halve that."
    )
    UNUSED_SLACK = (
        "Learning ended while it still held back for an inequality that is met with some slack, so the optimum may be "
        "better than this result. Give it more (--episodes {more})."
    )
    DURATION_UNCHECKED = (
        "The duration was learned together with a residual and conditions, and nothing else checks it. Where a "
        "condition hardly changes with it, it may be off by a tenth. Compare with more episodes (--episodes {more})."
    )
    WORSE_THAN_RAMP = (
        "Learning made it worse: the straight ramp, where it began, costs {loss:.2g} less. Narrow the bounds, by "
        "which exploration is scaled, or give more episodes."
    )
    WORSE_THAN_START = "The start costs {loss:.2g} less than what was learned. Keep it, or give more episodes."
    STILL_UNSTABLE = (
        "The spread of the observations grows {observations:.2g}-fold along an episode, and that of the cost "
        "{cost:.2g}-fold. If the rule was meant to stabilise the system, it has not, and may be far from the "
        "optimum. Try more --episodes, wider bounds or more steps."
    )
    NOT_STATIONARY = (
        "The state does not become stationary under this rule: {finding}. So these rates hold for no long run. If it "
        "drifts away, confine it, or let the objective pay for its distance. If it is only slow, read it less often "
        "(a longer duration)."
    )
    FAR_FROM_SETTLED = (
        "The rule was far from settled when its episodes ran out: their last quarter improved the objective by "
        "{gain:.2g}. Give it more (--episodes {more})."
    )
    TELLS_NOTHING = (
        "The readings tell next to nothing: {nats:.2g} nats {within}. So feedback can hardly beat an open loop. "
        "Lower the noise, or measure an observable whose value is uncertain."
    )
    WEAK_REPLAY = (
        "The simulation of the hidden system confirms the objective only to within {tolerance:.2g}. It gets more "
        "episodes when the scoring does (evaluate --episodes {more})."
    )
    HIDDEN_SYSTEM_DIFFERS = "A simulation of the hidden system gives {name} = {replayed:.5g}, and not {value:.5g}."
    INFORMATION_BOUND_BEATEN = "The rule extracts {excess:.3g} more than k_B T times its information allows."
    COARSE_UNDER_FEEDBACK = "With {finer}, the objective changes by {change:.2g}. {cure}."
    NOT_THE_CONTROLLER = (
        "This is the cost under feedback. protocol.csv holds the mean controls and is not the controller, which is "
        "result.controller(), with the rule result.policy (policy.safetensors)."
    )

    # Why a protocol that arrives may still cost more than the physics demands

    PULSE_MOVES = (
        "The figures are right for this protocol, but it may be far from the optimum: a short pulse near t = "
        "{time:.4g} moves along the ramps as the controls or the duration change, and the search cannot follow it. "
        "Write its time as a share of the duration; or set it by a parameter, fix the duration, and sweep them."
    )
    LOCAL_MINIMA = "There are many local minima, and one start alone led to this one. Other seeds may do better."
    UNCONVERGED = (
        "The solve was still improving when it had to end, so this is not the optimum. Carry on from this run with "
        "--start. If a term of the objective has a large weight, state it as a condition instead."
    )
    LITTLE_LEFT = (
        "No protocol can improve this objective by more than {gain:.2g}, so the search ended. If that much matters, "
        "ask for more starts (--starts 20)."
    )
    COSTLY_ARRIVAL = (
        "The controls barely move the state in some direction, so arriving exactly dissipates {factor:.3g} times as "
        "much as arriving within {loose:g}{advice}."
    )
    DURATION_ON_BOUND = "The best duration is the {which} allowed, {bound:.7g}. Wider duration_bounds may do better."
    CORNERS = (
        "{key} has corners or steps, at which the search may stop short of the optimum. Smooth formulas and "
        "conditions with at_most or at_least are solved exactly."
    )
    SLEW_OUTRUN = "This result is too good, because the jumps between its steps outrun max_slew: {finding}. Use {cure}."
    FINER_STEPS_GAIN = "Twice the steps would {verb} the objective by about {share}. {cure}"
    NOT_THE_LEAST = "This is not the least that the physics allows: {signs}. {cure}"
    KNOTS_FLATTER = "Ramps between these knots do better than the smooth curve through them would: {finding}. {cure}"
    FORM_JUMPS = (
        "The form of {name} jumps, first at t = {time:.6g}, and a ramp of length {step:.3g} stands for each jump. To "
        "set the rise time yourself, smooth the jump over a few steps, as tanh does."
    )
    FORM_UNRESOLVED_ELSEWHERE = (
        "Elsewhere within the bounds of the search, the ramps of {name} miss its form by up to {percent:.3g} %, so a "
        "better optimum may have been overlooked. Use more steps, or narrower bounds."
    )
    BANDWIDTH_UNUSED = (
        "The bandwidth of {name} allows {allowed:,} frequencies in this duration, but the shortest duration limits it "
        "to {used:,}. Raise the lower one of the duration_bounds to use more, which may do better."
    )
    PARAMETER_ON_BOUND = "The best {name} is the {which} allowed, {bound:.7g}. Wider bounds may do better."
    LIMIT_BROKEN = "No protocol was found that keeps all limits of the controls: {violation}."

    # Limits that the user has set

    SEARCH_STOPPED = (
        "The time limit of {limit:g} s ended the search after {starts}. This is the best protocol found by then, and "
        "it may be far from the optimum. Allow more time, or carry on from this run with --start."
    )
    ESTIMATES_DROPPED = (
        "The search had ended, but the time limit of {limit:g} s left no time to estimate what more steps or a looser "
        "tolerance would gain."
    )
    LEARNING_STOPPED = (
        "The time limit of {limit:g} s allowed {done:,} of the {planned:,} episodes, so the result may be far from the "
        "optimum. Allow more time."
    )
    LEARNING_SHORTENED = "The time limit of {limit:g} s shortened learning to {done:,} episodes, but not the search."
    FEW_STARTS = "With --starts {starts}, the search ended before it had settled. More starts may do better."
    ADVICE_PENDING = "The search for changes that would help had not ended when this result was saved."

    # Cycles

    TINY_GAIN = "This cycle gains so little over standing still that rounding errors limit the search for the best one."
    SWITCHES_AT_EVERY_STEP = (
        "The best cycle switches at every step, so the steps are its only limit. Set a realistic max_slew, and use "
        "ramps (--shape linear)."
    )
    STANDS_STILL = (
        "No cycle was found that beats standing still, where nothing flows. Try more steps, another period or "
        "another objective."
    )
    STANDS_STILL_ON_THESE_STEPS = "No cycle was found that beats standing still, except on twice the steps. {cure}"
    STEADY_OPTIMUM = (
        "The optimum is a steady state, at {controls}: changing the controls in time was found to gain nothing."
    )

    def note(self, **values: Any) -> "Note":
        return Note(self, values)


# The doubts beside which a result is not called `reached`.
_DECISIVE = (
    Doubt.TOO_FAST,
    Doubt.FORM_UNRESOLVED,
    Doubt.TOO_NARROW_FOR_THE_GRID,
    Doubt.FEATURE_MOVES,
    Doubt.DIVERGES_WITHOUT_WALLS,
    Doubt.START_UNSETTLED,
    Doubt.START_DRIFTS,
    Doubt.WELL_LEFT_OUT,
    Doubt.TOO_THIN_TO_SAMPLE,
    Doubt.MOMENTUM_UNRESOLVED,
    Doubt.STUCK_IN_A_WALL,
    Doubt.TOO_RARE,
    Doubt.MAY_DIVERGE,
    Doubt.RARE_WELL_CARRIES_THE_MEAN,
    Doubt.NOT_STATIONARY,
    Doubt.FAR_FROM_SETTLED,
    Doubt.COARSE_UNDER_FEEDBACK,
)


class Note(str):
    """A doubt in words. It is a string, since that is what an evaluation hands to users."""

    doubt: Doubt
    values: Mapping[str, Any]

    def __new__(cls, doubt: Doubt, values: Mapping[str, Any]) -> Self:
        note = super().__new__(cls, doubt.value.format_map(values))
        note.doubt = doubt
        note.values = values
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[Doubt, Mapping[str, Any]]]:
        return type(self), (self.doubt, self.values)


def is_decisive(doubt: str) -> bool:
    """Whether it says that the figures themselves cannot be trusted."""
    return isinstance(doubt, Note) and doubt.doubt in _DECISIVE


def one_of_each(notes: Iterable[str]) -> tuple[str, ...]:
    """The last note of each doubt, as for an ensemble whose members raise the same doubt with other values.

    Notes that have the `number` of a bath or a condition are kept for each number.
    """
    last: dict[object, str] = {}
    for note in notes:
        subject = (note.doubt, note.values.get("number")) if isinstance(note, Note) else note
        last[subject] = note
    return tuple(last.values())
