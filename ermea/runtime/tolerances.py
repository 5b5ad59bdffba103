"""The numbers by which the runtime calls something equal, zero or accurate enough.

Each is relative to a scale that its user names, so no result depends on the unit of energy.
Where a method needs a margin, it states a factor on one of these.
"""

import sys

# What rounding leaves

EPSILON = sys.float_info.epsilon
"""One operation's rounding."""

SUM_ROUNDING = 1e-14
"""That of a long sum or a formula, beside its terms."""

RESOLUTION = 1e-12
"""Computed numbers that differ by less are equal: energies are then one level. A rate is the
square of a matrix element, so the square of this is a rate that rounding can make up."""

ERROR_FLOOR = 1e-11
"""Eigenvectors and Lamb shifts are no better than this, so no answer claims to be."""

NOISE = 1e-10
"""A part this small of a result, or of a user's input, may be nothing but errors."""

MOST_NOISE = 1e-9
"""Nothing larger is ever put down to rounding, however ill-conditioned the step that made it."""

HALF_THE_DIGITS = 1e-8
"""A small rate or difference that is brought in on purpose does the least harm at this size:
a larger one shows, and a smaller one magnifies rounding."""

CANCELLED = 1e-7
"""A difference this far below its terms has no relative accuracy of its own to aim at."""

# What a solve aims at

DEFAULT_RTOL = 1e-6
"""The relative error of an answer, unless `rtol` says otherwise. Past it, a warning is due."""

FIXED_RTOL = 1e-9
"""How closely the equation is solved on a kept space that no `rtol` chose."""

FINEST_RTOL = 1e-13
"""No iteration is asked for more."""

# What is small

SIZEABLE = 1e-3
"""A population, a coherence or a share of a flux above this shapes the answer."""

NEGLIGIBLE = 1e-240
"""Beside the fastest rate or the whole trace, a rate or a population below this is none.
Coulomb blockade makes real ones nearly so small."""

UNDERFLOW = 1e-290
"""Near the end of the floats. A number below it has lost digits, and a divisor is raised to it."""
