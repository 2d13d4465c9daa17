"""Every constant that decides the verdict. `docs/method.md` explains each."""

SURE_Z = 2.0  # standard errors, which chance passes once in 40 times
REPEATS = 0.75  # the adjusted Rand index between halves, from which clusters are stable enough to act on
REPEATS_IN_PART = 0.5  # below it the halves disagree more than they agree
THIN = 0.5  # of the members near a centre; a border is empty with clearly fewer, and filled with clearly more
DISTINCT_GAP = 4.0  # standard deviations, at which 2% of each of two Gaussian groups lie nearer the other
TELLING_SIZE = 0.15  # relative to the rate, which moves about 5% of a typical member's events
MARGIN = 0.05  # the least difference that matters in a measure from 0 to 1: an agreement, or a share explained
LEAD = 0.25  # in the agreement of one split, for another kind to replace groups; it falls as the root of the splits
GIANT = 0.9  # of the observations, beyond which one cluster leaves only specks beside it
UNLIKE_CHANCE = 1.5  # times the dispersion of independent events, or that share of it
