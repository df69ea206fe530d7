"""Sequential quadratic programming, for problems of few variables. Its algebra is on the host.

Start with `iteration.py`. `model.py` has the quadratic program of one step, `search.py` its line
search, `hessian.py` its curvature, and `units.py` the scales that this starts from. `stopping.py`
and `second_order.py` decide that a point is a minimum, and `restoration.py` that none is feasible.
"""
