"""The numerical defaults, each with its reason."""

# Input

# States, Hamiltonians and S that came out of another solver are exact only to about this.
INPUT_SLACK = 1e-6
# Packets count as orthogonal below this overlap, which Gaussians reach ten sigma apart.
OVERLAP_SLACK = 1e-5
# Missing more of a pulse than this warns; a Gaussian centred four sigma after the start does not.
LOST_LIGHT = 1e-4

# Packets

# Endless packets are cut where this weight is left: its amplitude, 1e-10, is below any `tol`.
PACKET_TAIL = 1e-20
# A packet from a function matches it to this fraction of its peak.
PACKET_FIT = 1e-11
# The fit starts from this many panels of ten samples, so it finds features of 1/1000 the support.
FIRST_PANELS = 128
# A function that needs more panels than this is noise.
MOST_PANELS = 50_000
# The steppers restart at a sample if the curve bends by this fraction of its peak beside it.
SAMPLE_KINK = 1e-6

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
# The error allowed in one step, in units of the run's target.
STEP_ERROR = 0.3
# The error inside a step may be this many times that, since it does not add up.
INTERPOLATION_SLACK = 6
# A source's dephasing is capped for coherences below the target to the power of a quarter of this.
COHERENCE_REACH = 6.0
# The flux of fewer photons than this is a small population times a large rate, so it gets no cap.
CAPPED_PHOTONS = 0.15
# A time-dependent system gets this many steps, so a drive of a thousandth of the run is seen.
LEAST_STEPS = 100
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
# Two runs are compared at up to twice this many times, so memory does not grow with `tlist`.
PROBE_TIMES = 64
# Each row of a correlation costs a solve, and its error changes slowly from row to row.
PROBE_ROWS = 12
# The loss that keeps the rate of a public `Cascade` finite at the end of a packet.
CASCADE_EPSILON = 1e-9

# Trajectories

# No step turns the system, or drains a source, by more than this.
STEP_ANGLE = 0.1
# Past this many steps a single trajectory takes hours.
MOST_STEPS = 2e7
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

# Enough for a system and ladders of 4,000 states together, far more than is practical to wait for.
MAX_MEMORY = 8 * 2**30
# The stepper holds about this many copies of the state.
STATE_COPIES = 32
# Up to this dimension BLAS on dense operators beats sparse products.
DENSE_DIMENSION = 64
# Up to this many levels the system's own superoperators are small enough to be dense.
SMALL_SYSTEM = 8
# Up to this many levels the exact tail of a spectrum is faster than integrating until it decays.
RESOLVENT_LEVELS = 32
# Up to this many photons the Fock hierarchy is as fast as the cascade, and does not cancel.
FOCK_PHOTONS = 6
# With this many photons left the source is drained in normal order, which has no singular rate.
DRAIN_PHOTONS = 0.04
