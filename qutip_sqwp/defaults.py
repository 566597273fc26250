"""The numerical defaults, each with its reason."""

# Input

# States, Hamiltonians and S that came out of another solver are exact only to about this.
INPUT_SLACK = 1e-6
# A stock solver at its default tolerances can leave a state this far from positive.
STATE_SLACK = 1e-3
# Packets count as orthogonal below this overlap, which Gaussians reach ten sigma apart.
OVERLAP_SLACK = 1e-5
# Missing more of a pulse than this warns; a Gaussian centred four sigma after the start does not.
LOST_LIGHT = 1e-4
# A train is a list, and this many pulses take about a minute to solve.
LONGEST_TRAIN = 100_000
# A loop that light circles more often than this is lost in the rounding of its S.
MOST_ROUND_TRIPS = 1e10

# Time dependence

# A function is first sampled at this many even times, so a feature of 1/10,000 of the run is hit.
# The number is prime, so that no round period hides between the samples.
SCAN_SAMPLES = 12_007
# On each panel a series of this many terms must match it to this fraction of its peak. A step of
# order 8 samples a panel densely enough to see whatever such a series holds.
SCAN_ORDER, SCAN_FIT = 16, 1e-8
# Noise up to this many times the fit, as from single precision, is not taken for a feature.
SCAN_NOISE = 1e3
# Two panels for each of the finest features; past that the steps' own control takes over.
MOST_PANELS = 25_000
# An endless tail is scanned for this many of the fastest decay times.
TAIL_REACH = 10_000

# Light

# Endless packets are cut where this weight is left: its amplitude, 1e-10, is below any `tol`.
PACKET_TAIL = 1e-20
# A packet from a function matches it to this fraction of its peak.
PACKET_FIT = 1e-11
# The steppers restart at a sample if the curve bends by this fraction of its peak beside it.
SAMPLE_KINK = 1e-6
# Gauss's rule with this many nodes is exact for the product of two packets on a panel.
QUADRATURE_ORDER = 12
# Populations and amplitudes of a field state below these are left out.
LEAST_POPULATION, LEAST_AMPLITUDE = 1e-30, 1e-13
# Two frames for a user's state are compared by the levels that they need for this amplitude.
FRAME_ACCURACY = 1e-7
# The weights still to come at which the cutoff of a source may change.
CUTOFF_MARKS = (0.97, 0.85, 0.5, 0.2, 0.1, 0.05, 0.02, 1e-2, 3e-3, 1e-3, 1e-4, 1e-6)
# A new cutoff costs a restart, so it must change the size of the ladder by this factor.
CUTOFF_CHANGE = 1.2
# The photons that a source never emits, over the root of the run's target. With fewer, rounding
# would show in the flux at the end of a packet.
SOURCE_LOSS = 5e-6
# Photons in more different packets than this need terabytes, and in one the Fock form cancels.
MOST_PHOTON_PACKETS, MOST_FEW_PHOTONS = 16, 20
# The Schmidt modes of a pair on this many times take about ten seconds to find.
MOST_PAIR_TIMES = 2048
# A pair changes its levels after about this many new modes; more often, the restarts cost more.
PAIR_WINDOW = 6
# Many packets are held as polynomials of this order, to this fraction of each one's peak, on panels
# that are at first this many times as long as a step may be.
EXPANSION_ORDER, EXPANSION_FIT, EXPANSION_REACH = 24, 1e-9, 6

# Sources

# The coefficients of a Gaussian source are polynomials of this order, to this many targets.
SOURCE_ORDER, SCHMIDT_FIT = 16, 3.0
# Its ladder's error is about the exponential of this number less its budget.
BUDGET_MARGIN = 1.5
# A new budget costs new operators, so it must change the size of the ladder by this factor.
BUDGET_CHANGE = 1.6
# A mode counts for its photons, or for its part of the field divided by this, if that is more.
FIELD_WEIGHT = 10
# A source starts mixed if that takes at most this memory at a rough budget: 300 states.
MIXED_MEMORY = 512 * 300**2
# Modes whose strengths come closer than this ratio are left to mix.
SCHMIDT_GAP = 1.3
# Relative to the strongest: a mode that is rounding error, the weakest that is kept, and the error
# that the weaker ones may leave.
SCHMIDT_NOISE, SCHMIDT_WEAKEST, SCHMIDT_ERROR = 1e-14, 2e-9, 2e-9
# Weaker modes of a joint spectrum are below that error.
SCHMIDT_LEAST = 1e-10
# A joint spectrum with more of its peak amplitude than this at the edge of its grid, in frequency
# or in time, is refused. A tenth of it warns.
SPECTRUM_EDGE = 1e-2
# An uneven grid of frequencies is resampled on at most this many, which take seconds to decompose.
MOST_FREQUENCIES = 1024
# A state is squeezed on this many more levels than are kept, so that their cut does not show.
SPARE_LEVELS = 20

# Accuracy

TOL = 1e-6
# Sampling noise of a million trajectories is still ten times larger.
TRAJECTORY_TOL = 1e-4
# Double precision leaves errors of about this size, so no smaller error is claimed.
ROUNDING_FLOOR = 1e-12
# The targets of the first two runs, in units of `tol`. The cascade's error is extrapolated from
# their difference; a hierarchy's can grow again, so there the coarse run must itself meet `tol`.
STEADY_TARGETS = (30.0, 0.1)
OTHER_TARGETS = (0.3, 0.01)
# A source's dephasing is capped for coherences below the target to the power of a quarter of this.
COHERENCE_REACH = 4.0
# The flux of fewer photons than this is a small population times a large rate, so it gets no cap.
CAPPED_PHOTONS = 0.15
# An output this far below its natural size is faint, and gets runs that keep small entries exact.
FAINT = 1e-4
# The faintest entries that a run keeps exact: those of two photons from light of 1e-20.
LEAST_FLOOR = 1e-40
# A solver's next run starts one refinement coarser if the error was this far below `tol`.
AMPLE = 30
# An output that cannot be told from zero is at most this part of its natural size, or tol².
ZERO_OUTPUT = 1e-10
# The real kernel mixes a ladder's levels, and so cannot keep entries below this size exact.
REAL_KERNEL_FLOOR = 1e-8
# The tail of a spectrum is followed in stretches that double, from one decay time on.
MOST_STRETCHES = 28
# A flux this far below its peak is rounding error.
DARK = 1e-13
# A normalised value on which two runs differ by more than this fraction is not resolved.
UNRESOLVED = 0.05
# A generator is singular, and a mode undamped, at this fraction of its fastest rate.
SINGULAR = 1e-12
# A polynomial with this many terms follows an observable through a step, or the step is halved.
SERIES_TERMS = 14
# Each refinement costs more than all before it, so a form gets only a few.
MOST_REFINEMENTS = 4
# A hierarchy whose state is this large has diverged.
DIVERGED = 1e6
# Far above the mean photon number the terms of the Fock hierarchy cancel, so its automatic cutoff
# stops this many levels above it, and a fifth further in each finer run.
FOCK_REACH = 100
# Outputs of the field are held to this many `tol`, relative to their peak: they weigh the high
# levels of a ladder more than the system's state does.
FIELD_SLACK = 30
# The loss that keeps the rate of a public `Cascade` finite at the end of a packet.
CASCADE_EPSILON = 1e-9

# Output modes

# The panels may leave this many times about the run's target: 5 `tol` in the second run, of the 30
# that an output may have. Their estimate is up to five times too small if the light's memory is far
# shorter than a panel, and otherwise too large.
MODE_FIT = 42
# A finer run has at least this many times the panels, so that it shares no node with the last.
MODE_REFINEMENT = 1.15
# Each pass can cut a panel in four, and this many reach any feature that a scan finds.
MOST_MODE_PASSES = 8
# Fainter modes than this, in units of the floor, get panels as if they were this bright.
LEAST_MODE = 3e-3
# A panel whose fit is in doubt by this part of its light does not resolve it at all.
WORST_FIT = 0.1
# Up to this many polynomials the whole of G1 is diagonalised faster than its first modes are found.
DENSE_MODES = 500
# The flux is sampled this often in each step, to find light that falls between the nodes.
FLUX_SAMPLES = 3
# A typical row of G1 is kept to this many times the run's target; most of that is never emitted.
ROW_CUT = 150
# A function with more kinks than this is taken for a smooth curve through samples.
MOST_CORNERS = 64
# Over more decay times than this, the steps' noise in a dark output could add up to a photon.
LONG_WINDOW = 1000
# A catching mode that overflows only on the way gets more levels, at most this often.
MOST_WIDENINGS = 3
# A herald whose probability two runs give differently by this fraction is only their noise.
NO_HERALD = 0.5

# Trajectories

# No step turns the system, or drains a source, by more than this.
STEP_ANGLE = 0.1
# The same for counting and for filters, whose steps are of fourth order.
EXACT_STEP_ANGLE = 0.2
# Where nothing changes those steps are exact, and this many times longer.
CONSTANT_STRIDE = 5
# A panel on which a function was resolved counts as this angle, however weak the function.
PANEL_ANGLE = 0.6
# The part of `tol` that a simulation leaves for its cutoff; the rest is for the steps.
CUTOFF_SHARE = 0.5
# A filter tries at most this many spare levels for a record that is far from a typical one.
MOST_SPARE = 64
# QuTiP's integrators treat the drift only to second order, and do not keep states positive.
STOCK_FINENESS = 8
# In a stock solver a source decays by at most this in one fixed step, even at a sharp end.
STOCK_ANGLE = 0.5
# The steps are made at most this many times shorter to meet `tol`.
MOST_FINENESS = 30
# Past this many steps a single trajectory takes hours.
MOST_FIXED_STEPS = 2e7
# A step's series is summed to this, so that a trajectory does not depend on its batch.
SERIES_PRECISION = 1e-14
# A recorded click may lie anywhere in a packet's tail, so there a source keeps back only this.
RECORD_EPSILON = 1e-26
# Results merge if their times agree to this part of their span; stock solvers add up their steps.
TIME_SLACK = 1e-9
# A series is cut into parts of this angle: its terms then cancel by at most a factor of fifty.
SERIES_REACH = 4
# The last correction to the time of a click, as a part of its step; its square is then left.
CLICK_PRECISION = 1e-7
# The matrices of as many steps as have this many entries are made together, and stay in the cache.
STRETCH_ELEMENTS = 16_384
# From this dimension on, factors beat density matrices while their rank is below this part of it.
LOW_RANK_DIMENSION, LOW_RANK_FILL = 96, 0.25
# The part of `tol` that all the cuts of a trajectory's rank may lose together.
RANK_SHARE = 0.1
# A cut of the rank costs several steps, so kets that only grow purer get one after this many.
CUT_STRIDE = 32
# Without light, from this dimension on a few trajectories measure the steps faster than the mean.
PILOT_DIMENSION = 16
# The fewest and the most of them, and the factor for what so few might miss.
PILOTS, PILOT_MARGIN = (4, 8), 2
# The error of a longer step than one with this error does not yet follow its order.
PILOT_REACH = 1e-3
# They measure one in this many steps, over the steps' order, where the equation changes and where
# it does not. That is once on each panel of a drive.
PILOT_STRIDES = (12, 24)
# At this dimension a check on the mean costs as much as doubling the steps of a usual ensemble.
PILOT_WORTH = 50
# With more terms that depend on time, the steps follow the whole spread of the energies.
MOST_DRIVES = 16
# A large system first tries steps this many times longer than its largest rates allow.
RATE_EASE = 4
# Sparse states sum the series of all their steps to this part of `tol`.
SERIES_SHARE = 1e-2
# Up to this dimension one dense product beats the series of a sparse drift.
DENSE_PROPAGATOR = 256
# Sparse kets gain more from sharing a step's operators and clicks than they lose in the cache.
SPARSE_BATCH_ELEMENTS = 2**16
# A current's density exceeds its Gaussian by less than this times the noise photons of its step.
# What lies beyond costs a tenth of the step's own error at most.
CURRENT_MARGIN = 3
# At least half of the proposals are kept, so only a state that has broken down needs this many.
MOST_PROPOSALS = 40
# The part of `max_memory` that the weights of a few photons may take; beyond it they stay matrices.
FUTURE_SHARE = 1 / 8
# A worker looks this often whether the user has pressed Ctrl-C.
POLL_SECONDS = 0.1
# A click whose rate is this far below the largest possible one is rounding error.
NO_RATE = 1e-24
# A record with less than this part of the variance of vacuum noise is in the wrong units.
QUIET_RECORD = 0.1
# A conditional state warns if it is this far from physical; the default steps stay within it.
UNPHYSICAL = 1e-2
# A recorded current this many standard deviations beyond any possible mean is in the wrong units.
OUTLIER = 30
# The first batch is small so that it ends soon, yet large enough to estimate a variance.
FIRST_BATCH = 32
# Larger batches, in members or in complex numbers, fall out of the processor's cache.
LARGEST_BATCH = 1024
BATCH_ELEMENTS = 20_000
# The most that the outputs of one batch, or the operators of all steps, may take.
BATCH_MEMORY = 2**27

# Cost

# A call shows its progress from this many seconds on. A checking run takes about this part of the
# time of the run that it checks.
QUIET_SECONDS, COARSE_SHARE = 10, 0.4
# Below this dimension no rank is low enough to pay.
LOW_RANK_DIMENSION = 100
# Past this dimension a steady state is found by iteration, with at most this many vectors at once.
DIRECT_DIMENSION, KRYLOV_VECTORS = 36, 150
# Enough for a system and ladders of 4,000 states together, far more than is practical to wait for.
MAX_MEMORY = 8 * 2**30
# Past this much memory two runs compare every observable, but the states only at some times.
COMPARED_MEMORY = 2**26
# A two-time function holds its values, times and order for two runs, with this much for each point.
BYTES_PER_POINT = 160
# About what Python needs for a seed and its record, or for a Qobj besides its numbers.
SEED_BYTES = 600
# The operators of catching modes take about this much for each state and each pair of modes.
ENTRY_BYTES = 1000
# A system keeps this many ladders and tables for later runs.
MOST_BUILT = 512
# Beyond this many panels the projected G1 of the output modes takes about a gigabyte.
MOST_MODE_PANELS = 400
# The stepper holds about this many copies of the state.
STATE_COPIES = 32
# Up to this dimension BLAS on dense operators beats sparse products.
DENSE_DIMENSION = 64
# With more entries than this in the dense factor, SciPy's sparse product beats QuTiP's.
WIDE_PRODUCT = 2000
# A larger state that lies on a part of its space is returned as a sparse Qobj.
DENSE_STATE = 256
# Up to this many levels the system's own superoperators are small enough to be dense.
SMALL_SYSTEM = 8
# Up to this many photons the Fock hierarchy is as fast as the cascade, and does not cancel.
FOCK_PHOTONS = 6
# With this many photons left the source is drained in normal order, which has no singular rate.
DRAIN_PHOTONS = 0.04
# From this many system levels on, only a sharp end is drained so, and from the square of that.
DRAINED_LEVELS = 9
