"""The loops that join an objective, a curvature and a search, and ask when to stop.

Start with `loop`, which repeats one of the `steppers`. `batch`, `squares` and `roots` have loops of
their own. May import `stopping` and the folders below it.
"""
