"""The scheduler's tuning, all in one place. Each number was set by trials on the benchmark networks.

A *step cost* is what running the pump in question for one step costs at the typical price. *Effort* is work that is
counted and not timed, so that the same problem gives the same plan; one unit is about a second of one core.
"""

# How much to search
COLD_EFFORT_PER_LINK = 0.0145  # effort; a larger network has more stations, and each simulation takes longer
COLD_EFFORT_RANGE = 5.5, 28  # effort; small networks still gain up to the first, and nobody waits beyond the second
FULL_EFFORT_STEPS = 24, 48  # steps; horizons in this range get the same effort, and others in proportion
COLD_OVER_WARM = 16  # ratio; a warm start only has to mend the last plan
MOST_WARM_EFFORT = 2.0  # so that the largest networks still answer within seconds
NEW_ORDER_EFFORT = 5  # times the warm budget, for a thorough search, or when an order or a shortage overtakes a plan
OVERTIME_SHARE, MOST_OVERTIME = 0.5, 30  # of the budget, and in effort: added while a limit is still broken
EFFORT_OVER_LAST_GAIN = 3.5  # ratio, up to which a cold search of a small network goes on beyond its budget
EXTENSION_PER_STATION, MOST_EXTENSION = 1.5, 4.5  # of the budget, as a limit to that
ONE_TANK_SHARE = 0.3  # of the budget; dynamic programming solves such a network almost at once
TIME_FOR_VALIDITY = 0.8  # of a time limit; the rest is for lowering the cost of a plan that breaks a limit
PLAIN_AFTER = 0.5  # of the budget, after which a search with no valid plan yet tries all pumps on
WARM_OVERTIME, MOST_WARM_OVERTIME = 3.0, 3.0  # of the budget, and in effort: added while the last plan is not mended
MOST_WARM_OVERRUN = 1.0  # effort, by which a warm search's last move may be expected to go beyond that
DEAR_REPAIR = 0.01  # of the objective: a repair that adds more does not count as mending it
CONCEDED_SHARE = 0.4  # of the budget, for lowering the cost once limits that cannot be kept are eased
PATIENCE, PATIENCE_PER_STATION = 20, 10  # moves in a row without a gain, after which the search has converged
STUCK_AFTER, DEARER_ORIGIN = 4, 0.01  # such moves, after which one may begin from a schedule dearer by this share
WARM_IMPATIENCE = 5  # ratio; a valid warm plan is given up on sooner
LEAST_GAIN = 1e-4  # of the objective; less does not count as progress

# What work costs, in effort, fitted to a profile
SOLVE_EFFORT, SOLVE_EFFORT_PER_LINK = 35e-6, 0.45e-6  # one hydraulic solve
SOLVES_PER_STEP = 1.5  # in a typical simulation, since controls and full tanks cut steps short
SOLVES_PER_TRIAL = 1.5  # what a trial for the surrogate costs, since it begins far from its answer
SIMULATIONS_PER_MOVE = 20  # what rescheduling some stations and mending the result costs, in simulations
CHECK_EFFORT = 1e-3  # costing and checking one simulation
MEASURED_STEP_EFFORT = 8e-4  # turning one step's trials into the surrogate
RELAXATION_EFFORT, RELAXATION_EFFORT_PER_TERM = 0.003, 3e-6
BEAM_STEP_EFFORT = 3.5e-4  # numpy's overhead in one step of a beam
BEAM_STATE_EFFORT, BEAM_OUTPUT_EFFORT = 2.5e-7, 2e-8  # for each state tried, and for each of its outputs
TABU_EFFORT, TABU_EFFORT_PER_TERM = 4e-5, 8e-10  # one iteration, and for each change and row
FOLLOWING_EFFORT, FOLLOWING_EFFORT_PER_TERM = 4e-4, 1.2e-8  # one step of following changes; for each and each output
CHEAP_SIMULATION = 0.008  # effort; below this, trying schedules in EPANET competes with the surrogate

# Stations
ALL_TOGETHER_UP_TO = 3  # links; so few are one station wherever they are
ALL_MODES_UP_TO = 3  # members; beyond this, 2ⁿ modes are too many to measure
MOST_MODES = 20  # of a station whose members are interlocked or in series, and so need more
LARGEST_ENUMERATION = 10  # members, up to which every combination is tried against the interlocks
LARGEST_STATION = 8  # members
NEAR_LINKS = 8  # links between two pumps' inlets, and between their outlets, within which they share a station
MAIN_FILLER = 0.3  # of the largest effect on a tank or a zone: a station above this can mend it
NOTABLE_EFFECT = 0.1  # of a station's largest effect: it is taken not to touch tanks below this
LONGEST_CHAIN = 8  # stations in series that are put in order; the count also ends a loop

# The surrogate
MEASURING_SHARE = 0.2  # of the effort, at most, for measuring it again around better schedules
MEASURING_ADVANCE = 1 / 3  # of the budget, counted as spent already, since early measurements gain most
MEASUREMENTS_LEFT = 3  # a new one needs this many times its own effort left, to be of use
ONE_MEASUREMENT_SHARE = 1 / 30  # of the budget; a dearer one skips steps
FEWEST_MEASURED_STEPS = 8, 4  # so that the day's demand pattern still shows; and if a step is dear
DEAR_STEP_SHARE = 0.1  # of the budget
LEVEL_PERTURBATION = 0.04  # of a tank's range: well above EPANET's noise, and still linear
INSIDE_M = 0.005  # m from empty and from full, where EPANET would shut the tank
MOST_SNAPSHOTS = 2  # hydraulic solves that stand for one step
SNAPSHOT_SECONDS = 1800  # of a step, for each of them
STEEPEST_SLOPE = 0.6  # m/m a step; tanks that level out within a step would make the model oscillate
WILD_FLOW = 1e3  # m³/s; a solve that shows more has gone astray
FINE_STRIDE = 2  # steps that one measurement stands for, up to which every tank is tried full
NEARLY_FULL = 0.9  # of a tank's range; when steps are skipped, only such tanks are tried full
UNMEASURED_REFUSAL_COST = 0.3  # of the water's value, for what a full tank refuses where that was not tried
REFUSAL_PASSES = 2  # over the full tanks, since what one refuses may fill another
MOST_ROOM_M = 1e3  # m; it stands for a step in which a zone has no limit
DUTY_ROOM_M, AMPLE_DUTY_ROOM_M = 20.0, 4.0  # m of room that a pump's rated flow counts as, and that a stopped pump has
UNSOLVABLE_COST = 1e4  # typical steps' costs, for a mode that EPANET does not balance

# The linear relaxation
RELAXATIONS_PER_MOVE = 4  # at most, for a move of many stations
NEGLIGIBLE_GAIN_M = 5e-4  # m a step; smaller coefficients would only make it dense
AMPLE_PRESSURE_M = 3.0  # m of room in the worst mode, above which a zone gets no row
RELAXED_PENALTY = 0.01  # of each limit's own; full weights would swamp the water values
SPILL_COST = 1e-3  # of the water's value: enough to make spilling a last resort
RELAXATION_PRECISION = 1e-2  # of a typical step's cost; its prices only rank schedules

# The beam
WIDTH_PER_EFFORT, WIDTH_RANGE = 300, (130, 2500)  # partial schedules, over the square of the count of stations
WIDTH_SPREAD = 0.5, 1.5  # ratio, drawn for each move so that repeated moves differ
CELLS_PER_STEP = 20, 40  # cells in one step's pumping, drawn likewise; levels within a cell count as one state
# (cell size, tracking weight), as ratios. Half the beam keeps fine cells near the reference levels. Alone it can be led
# where the end levels are out of reach, so the other half keeps coarse cells far and wide.
BEAM_HALVES = (1.0, 5.0), (4.0, 0.5)
VALUE_FUNCTION_CELL = 0.5  # of a cell; a value function can tell finer states apart than prices can
TRACKING_WEIGHT = 0.2  # step costs, for being one step's pumping from the reference levels
TRACKING_OF_SHARED_TANKS = 0.1  # ratio, for tanks that a later station can still put right
TRACKING_NEAR_END = 10  # steps before the end at which the weight has doubled, since there is no time to recover
TRACK_INCUMBENT_CHANCE = 0.4  # that one station's reference is the present levels, and not the relaxation's
SHARED_TANK_PENALTY = 0.25  # of the water's value, below the floor of such a tank
END_CUSHIONS_M = 0.001, 0.01, 0.03, 0.07, 0.15  # m above the end levels: one schedule each, against the model's error
CUSHION_VALUE = 5  # times the water's value, for lacking a cushion: it is wished for, not needed
LAST_STEP_DOUBT_M = 0.03  # m that the surrogate may be short in the last step, when EPANET has the last word
WORST_GAP = 1000  # typical steps' costs behind the best, beyond which a partial schedule has broken a limit
FREE_PEAK_SHARES = 0.0, 0.5, 0.9, 1.0  # of the present peak above the relaxation's, taken as paid; see `Rescheduler`

# Dynamic programming
VALUE_FUNCTION_TANKS = 2  # at most; the grid grows as a power of this
VALUE_FUNCTION_POINTS = 60  # levels for each tank
SHORTAGE_VALUE = 5  # times the water's value; the real penalty would be smeared over the levels beside a limit
END_LEVEL_LENIENCE = 1.1  # grid spacings, for the same reason

# Choosing a move
MOVE_SUPPRESSION = 0.005  # step costs for each step that differs from the last plan, so that plans do not flip
TIE_NOISE = 0.004  # step costs, so that equal choices are not always made the same way
PROHIBITIVE = 50  # step costs, for a start that is sure to unbalance EPANET, or a change to a frozen step
CHANGE_PENALTIES = 0.0, 0.0, 0.01, 0.03, 0.1  # step costs for each changed step, drawn to mix long and short moves
REPAIR_CHANGE_PENALTIES = 0.03, 0.1, 0.3  # the same while a limit is broken: small changes hold up better
REPAIR_CHANCE = 0.5  # that a move then takes the stations at fault
DRAINS_CHANCE = 0.3  # that those include the stations which draw on a low tank
NEIGHBOUR_COUNTS = 0, 0, 1, 1, 2, 4  # further stations in a move, drawn
OPTIMISM_CHANCE, MOST_OPTIMISM_M = 0.3, 0.08  # m short of the end levels, in case the surrogate errs on the safe side
CUSHION_CHOICES = 3  # of END_CUSHIONS_M, drawn for each station but the last
EXACT_CHANCE, NARROWEST_EXACT = 0.3, 60  # that a move is stepped in EPANET, where that is cheap; and its least width
PLAIN_CHANCE = 0.5  # that a move from a valid plan neither freezes steps nor ignores the error at full tanks
IGNORE_FULL_CHANCE = 0.3  # of the others, that it ignores that error
MOST_FROZEN = 2 / 3  # of the horizon

# The trust region: the share of each tank's distance from empty, and of a small room in pressure, that a move may use
FIRST_TRUST, TRUST_RANGE = 1.0, (0.15, 1.2)
TRUST_GROWTH, TRUST_SHRINKAGE = 1.1, 0.7  # ratios, after a move that held up and after one that failed
TRUST_SPREAD = 0.7, 1.4  # ratio, drawn for each move
TRUSTED_PRESSURE_M = 2  # m; more room than this is not held back

# Repairing a move
REPAIRS = 3  # further tries, each from the last one's simulation
REPAIR_CHANGE_PENALTY, REPAIR_PENALTY_GROWTH = 0.02, 3  # step costs and ratio: each repair changes less
NEAR_MISS_M = 0.15  # m short of an end level, within which the next cushion is tried
POSTPONED_STARTS = 1, 2, 4  # put off by a step, in turn, where EPANET does not balance
RERUNS = 3  # at most, until such a schedule runs unchanged
SIMULATION_EVIDENCE = 10  # trial solves that one failed start in a whole simulation counts for

# Retiming
MOST_RETIMING_CHANGES = 900  # single changes
NEW_STARTS_SHARE = 1.5  # changes that add a start, drawn at random, for each that does not
MOST_RETIMING_ROWS = 200  # limits that are tracked as changes add up
MOST_MARGIN_ROWS = 120  # and steps of a tank's margin
RETIMING_REACH = 2.0  # steps of a station's pumping: a level further from its limit gets no row
RETIMING_ROOM_M = 1.0  # m; the same for a pressure or a pump's range
RETIMING_GUARD, RETIMING_GUARD_M = 0.5, 0.4  # of the room to a floor or a pressure limit, up to so many m, stays unused
NO_LIMIT = 1e6  # a slack that stands for none
TABU_ITERATIONS, WARM_TABU_PATIENCE = 300, 80  # at most; and without a gain, from a warm start
TABU_TENURE = 2, 9  # iterations for which a change stays as it is, drawn
ROW_WEIGHT_GROWTH, ROW_WEIGHT_FADE, LEAST_ROW_WEIGHT = 1.15, 0.95, 0.3  # ratios, each iteration; and of the first
RETIMING_PENALTIES = (
    0.002,
    0.01,
    0.03,
)  # step costs for each change, drawn: more changes bring more of the model's error
RETIMED_START_RISK = 1.0  # step costs, for moving a start that is sure to unbalance EPANET
RETIMED_STEPS, RETIMED_STEPS_PER_STATION = 12, 1  # changes at most; each repair may make two thirds as many
RETIMING_REPAIRS = 6  # further tries, each from the last one's simulation
MOST_RETIMING_HARM = 0.1  # of the objective; after more, the next try begins from where this one did
RETIMING_CUSHION = 0.01  # of a step's pumping, added to the end levels with each of those
RETIMING_CHANCE = 0.15  # that a move is a retiming, unless there is a new best schedule to try it on
WORTH_RETIMING_AGAIN = 0.01  # of the objective; after a smaller gain, a warm search turns to larger moves
RETIMING_AFTER = 0.4  # of a cold budget; until then larger moves gain more
FAR_OFF, FRESH_STARTS_UNTIL = 0.1, 0.6  # of the objective, and of the budget: see `_is_far_off`
ALL_STATIONS_CHANCE, ALL_STATIONS_AT_MOST = 0.3, 8  # that a move takes every station, where there are at most so many

# Local search
BEAM_WIDTH_PER_TRIAL = 40  # so that it takes about as long as a beam
FLIPS = 1, 2, 2, 2, 3  # steps changed in one trial, drawn; two keep the volume pumped
SHIFT_CHANCE = 0.85  # that a change moves a start or a stop, and does not add a run
END_VALUE_CURVATURE = 0.3  # 1/m; the value of water left at the end falls with its amount
RESUME_CHANGE_PENALTY = 0.01  # step costs, when rescheduling from what local search found

# Rounding a continuous plan
OFF_WHEN_NEEDED = 20  # times as bad as running when not needed, at the pump's full flow
ROUNDING_WIDTH = 200  # partial schedules
NOT_NEEDED = 0.01  # of the pump's full flow
