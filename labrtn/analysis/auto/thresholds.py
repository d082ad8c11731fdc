"""Holds the numbers that shape a decision of the default analysis, each with its origin.

Those marked (*) were set by looking at measured traces. Numbers that only make a move propose something, or
that trade time for precision, stand beside the code that uses them. "Slow noise" is 1/f noise and drift.
"""

# Limits of the model.
MAX_STATES = 128  # joint states, so seven traps: the cost of a forward pass grows with their number
MAX_DEFECT_STATES = 8  # states of one defect, which allows three coupled traps
MAX_JUMPS = 60  # each one-off step is a column of the regression
MAX_TAPS = 64  # of an estimated impulse response
MAX_LONE_STEPS = 2  # at constant bias, more one-off steps are an unstable baseline and not slow traps
SAMPLES_PER_RISE = 2.8  # that decimation keeps at least; one pole rises in about 1.5 time constants
MIN_DECIMATED = 1000  # samples that decimation must leave
PLAIN_STEP = 3.5  # sigmas; one sample shows such a step, so each state may have its own noise
MAX_RATE = 4.0  # per sample; a state this brief survives one interval only 2% of the time
MIN_SIGMA_IN_COUNTS = 0.5  # with less noise, a converter's rounding would be fitted as a fast trap
MAX_SETTLING = 0.125  # the share of a trace at constant bias during which the baseline may settle
EVEN_IN_TIME = 0.3  # the prior share of emissions that is uniform in time; the rest is uniform in log time

# The criterion, in nats. A parameter costs log(prior range / posterior width), as in Laplace's method.
SIZE_RANGE = 8.0  # e-folds over which an amplitude or a spike is equally likely: 1 to 3,000 sigmas
RATE_RANGE = 12.0  # e-folds over which a rate is equally likely
STATE_PENALTY = 8.0  # for each state beyond two; merging in a rare independent trap can gain up to this
SWITCH_PENALTY = 0.02  # so that a misfit which grows with the trace cannot pay for a defect; from simulations
SLOW_NOISE_PENALTY = 15.0  # for each defect or shift; measured slow noise is less Gaussian than the model (*)
NOISE_STEP_PENALTY, MAX_NOISE_STEPS = 2.5, 60  # for each of a defect's first switches, in steplike noise (*)
DOMINANCE = 0.45, 0.65  # shares of the variance over which that penalty fades; a 3-sigma trap has 0.69 (*)
CAPTURE_PENALTY = 3.0  # odds of 20 to 1 that a one-off step after stress is an emission
SHIFT_PENALTY = 3.0  # odds of 20 to 1 against each one-off step at constant bias
COUPLING_PENALTY = 7.0  # for a pair's four extra rates; independent traps gain as much once in 100
MIN_GAIN = 0.5  # of a move, because the random draws alone change the criterion a little
MAX_CLOSE_LOSS = 3.0  # a model with one more trap is mentioned if the odds against it are under 20 to 1

# A step must be this many Allan deviations of the slow noise, or it is one of the many that make that noise.
# A step of three standard deviations of 1/f noise over four decades is 7.7 of them. (*)
MIN_RESOLVED = 7.0
DOMINANT_CREDIT = 0.25  # a defect that outweighs the slow noise counts as 25% larger in that test (*)
STEP_LEAKAGE = 0.012  # the share of the largest step that adds to the slow noise, as no step is exact (*)
MIN_VISIBLE = 3.5  # Allan deviations; smaller steps between segments are mostly artefacts of segmentation
MIN_SCREENED = 0.35  # detectability that is worth fitting; a trap among unfitted ones still reaches 0.4
MAX_LOCAL_MISFIT = 1.6  # mean squared innovation, in variances, above which a change of the meter is proposed

# What is listed as a trap.
MAIN_STEP = 0.75  # one step with this share of a multi-state defect's span is listed as a trap too
MIN_LISTED_DWELL = 1.3  # samples; briefer dwells seldom fill a sample, so the amplitude would be a guess

# Trust. A check fails only if the misfit is both significant and large enough to matter.
SIGNIFICANCE = 1e-4  # for each check, so that about twenty checks raise a false warning once in 500 traces
MIN_SAMPLES = 180  # nine dwells of twenty samples
MIN_DETECTABILITY = 1.1  # a defect below this could be found in one trace and missed in the next
MIN_DWELL = 1.6  # samples; about a quarter of such dwells fall between two samples
MAX_TAU_RATIO = 2.5  # between the ends of a time constant's interval; that takes about 36 switches
MAX_AMPLITUDE_ERROR = 0.12  # the relative half width of an amplitude's interval
MAX_SLOW_NOISE = 3.0  # its rms over that of the innovations; it then holds nine tenths of the variance
MAX_OUTLIERS = 0.02  # the share of the samples
MAX_MISFIT = 0.05  # the Kolmogorov distance between the residuals and the noise model
MAX_SPECTRAL_RATIO = 2.0  # between the measured and the modelled noise power, in any octave
MAX_RATE_CHANGE = 1.5  # between quarters of the trace
MAX_AMPLITUDE_CHANGE = 0.05  # relative, when a quarter of the trace is cut off
