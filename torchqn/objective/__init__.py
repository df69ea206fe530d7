"""The user's function as a function of one flat vector. It knows no method.

Start with `loss`, which joins the `closure`, the `parameters` and their `box`. `residuals` does the
same for least squares, `system` for roots, and `rows` for a batch. May import `curvature`, `search`
and `device`.
"""
