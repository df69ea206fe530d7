"""Is a run done, stalled or running away, and is its point a minimum?

Start with `progress`, which watches scalars; `stationarity` probes a point where they stall.
May import `objective` and the folders below it.
"""
