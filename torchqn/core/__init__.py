"""The iteration of L-BFGS, from the closure to the result. The core imports no other folder.

The notation is Nocedal and Wright's. x is all the parameters as one flat vector, g the gradient,
H the estimate of the inverse Hessian, d = −Hg the direction, s = αd the step, and y the change in
the gradient over it. (s, y) is a *pair*, and whatever holds H is a *curvature*. A name such as
`g_max` is an ∞-norm, and ε is the machine epsilon.

One step
--------
`optimizers/base.py` wraps the closure, and `draws/training.py` decides whether the loss is random.
For an ordinary loss they come to this:

    Run.finish                       loop.py          repeats the following until there is a status
      QuasiNewtonMethod.iterate      quasi_newton.py  starts H if need be, and accepts a step
        choose_start                 start.py         at first, and at a restart: chooses H₀
        LineSearch._step             line_search.py   takes d = −Hg, searches, and updates H
          strong_wolfe               search.py        chooses the step lengths α
            Ray.__call__             ray.py           forms x + αd
              Objective.evaluate     objective.py     writes the parameters, and calls the closure
          LimitedMemory.update       lbfgs.py         stores the pair, and returns the next d
            _register_and_descend    compact.py       computes that d, in the compact form
      Monitor.record                 loop.py          notices a stall
      QuasiNewtonMethod.examine      quasi_newton.py  at a stall: ends the run, or restarts H

A step's last iteration needs no next direction, and calls `learn` in place of `update`. By default
both are reached through `SelfScalingSwitch` in `curvature/long_run.py`, which only passes them on
until a network's run is long.

Why a run ended
---------------
- `Run` sets `MAX_ITER`, `MAX_EVAL`, `STOPPED`, `NON_FINITE` and the two tolerances' statuses, and
  `UNBOUNDED` or `SEARCH_FAILED` for a run that diverges. A search, an examination or an inspection
  that runs out of calls gives `MAX_EVAL` too.
- At a stall, `QuasiNewtonMethod.examine` asks `torchqn.optimality`, which gives `PRECISION_LIMIT`,
  `NON_SMOOTH`, `UNBOUNDED` or `SEARCH_FAILED`. Where no test is made, it gives the last itself.
- Afterwards `Inspector.explain` in faults.py may blame the closure, with `NOISE_LIMIT` or
  `SEARCH_FAILED`. It also fails fixed steps that have come to rest above their start.
- `draws/training.py` has the last word on a random loss. It also turns `PRECISION_LIMIT` into
  `SEARCH_FAILED` if the closure changes the parameters in a way that is no clamp.
- `minimize` then checks the derivatives, and gives `SEARCH_FAILED` if they are wrong.

The files, in reading order
---------------------------
The iteration:

- `vectors.py`: `Point`, `Move` and the `Space` of flat vectors, which every other file uses.
- `loop.py`: the loop of every method in the package, and its record of progress.
- `quasi_newton.py`: one iteration, and what happens at a stall.
- `line_search.py`: the direction, the first trial and the update.
- `search.py`: the strong Wolfe search and its simpler kin, on plain numbers.
- `ray.py`: the loss along a direction, which the searches call.
- `options.py` and `state.py`: what a run is told, and what lasts from step to step.
- `result.py`: the statuses and the results.

The curvature:

- `curvature.py`: what every model of H takes and gives. `torchqn.curvature` has the others.
- `start.py`: the starting matrix H₀, and the length of the first step.
- `lbfgs.py`: the history of pairs, and the two-loop recursion.
- `compact.py`: the compact form of L-BFGS, which gives the same direction in two passes.
- `kronecker.py`: an H₀ for networks, made of Kronecker factors that are learnt from the pairs.
- `factors.py`: the product with those factors, and their place in memory.

The loss:

- `objective.py`: the loss and its gradient as a function of x.
- `parameters.py`: parameters of any shape and dtype as one flat real vector.
- `closure.py`: calling the user's closure, with the same random numbers each time.
- `errors.py`: which of its exceptions only mean that a step was too long.
- `faults.py`: noticing a closure whose losses do not follow its gradients, and naming the cause.
- `bounds.py`: the `bounds` option, and the geometry of a box.

Tools, to look up when they are met:

- `ranks.py`: every read of a number from the device, and every collective of a distributed run.
- `rowwise.py`: operations that serve one problem and a batch alike.
- `device.py`: precision, memory limits, and devices that lack float64.
- `checks.py`: checks of the plain values that users pass.
"""
