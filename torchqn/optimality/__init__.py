"""The test of a minimum: progress has stalled, so has the run converged, or how does it go on?

A run without tolerances goes on until its `Monitor` reports a stall. The point is then examined
by probes, which are evaluations of the loss and its gradient close by. Curvature comes from
differences of gradients, so no second derivative is needed. "Stopping" in docs/methods.md
describes the method.

Start at `judge_stalled_rows` in verdict.py. Batches and fits call it directly, and an optimizer
calls it through `examine_point`.

    verdict.py        the steps from a stall to a status or a restart; the review of a slow run
    smooth.py         the test of a smooth minimum, and the size of the rounding errors
    newton.py         a unit for each variable, and a Newton step, from differences of gradients
    kinks.py          the test of a minimum at a kink
    neighbourhood.py  the probes that all the tests use

Which finding leads to which `Status`. The first that applies counts, and each is followed by the
function that makes it:

    PRECISION_LIMIT  The loss counts as zero, and doubling x halves it, as on separable classes.
                     (`_end_if_zero_at_infinity`)
    SEARCH_FAILED    A second evaluation of the same point gives another loss.
                     (`Examination._check_repeatable`)
    PRECISION_LIMIT  The gradient is negligible in the variables' own units, or the loss is zero
                     up to rounding. This is the usual end for many variables in like units.
                     (`Examination._accept_if_stationary`)
    PRECISION_LIMIT  A Newton step predicts no more than rounding would. This is the usual end for
                     other problems. (`Examination._judge_newton_model`)
    PRECISION_LIMIT  x drifts towards a minimum at infinity, and a last Newton step gains no more
                     than the loss can show. (`_take_newton_step`)
    PRECISION_LIMIT  A restart has gained nothing, the gradient jumps, and zero is in the convex
                     hull of the gradients close by. (`_try_kink`)

With none of these the run moves to any lower point that was seen, and restarts from the curvature
that was measured. After two restarts in a row that gain nothing, or eight with slight signs of
progress, `_end_without_proof` ends it:

    PRECISION_LIMIT  The loss is negligible beside what the run has gained.
    UNBOUNDED        The loss has fallen so far below zero that rounding would stall any run.
    NON_SMOOTH       The gradient jumps, and rounding does not explain that.
    SEARCH_FAILED    None of those.

To see which finding ended a run, break in `Examination._accept` when `passed.any()`, and in
`Verdict.end` when `chosen.any()`. The caller of the first to stop has made the finding. Only
`_take_newton_step` sets its status without either.

Tolerances, limits and runs that leave for infinity are the business of the loop in core/. It also
ends some stalls without this test, and may correct a status, when it has found the closure to be
faulty or noisy.

Conventions. Every function works on a batch, of which one problem is the case of a single row.
Vectors have shape (rows, n), and numbers and masks have shape (rows,). The mask `chosen` says
which rows a call is about, and takes the place of an `if`. `local` is the `Neighbourhood` of the
points under test, which are its centre. The gain of a run is how far its loss has fallen, and ε is
the machine epsilon of the coarsest dtype among the variables and the loss. D is the diagonal of
the Hessian, which the probes estimate.
"""

from torchqn.optimality.neighbourhood import ProbedLoss, rows_at_once
from torchqn.optimality.smooth import harmless_share
from torchqn.optimality.verdict import Restart, examine_point, judge_stalled_rows, try_other_scaling

__all__ = [
    "ProbedLoss",
    "Restart",
    "examine_point",
    "harmless_share",
    "judge_stalled_rows",
    "rows_at_once",
    "try_other_scaling",
]
