"""Why a fit is poor, and error bars that allow for it. Only a poor fit imports this package.

Each ordinary fault is a random effect: many small errors, all drawn from a normal distribution of one
unknown size. The errors that leave residuals give that size, and so say how large those are likely to be
that merely pass for another state. Faults are compared by their evidence (the marginal likelihood).
"""
