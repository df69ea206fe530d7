"""The user's function as a function of one flat vector. It knows no method.

Start with `loss`, which joins the `closure`, the `parameters` and their `bounds`. `system` does
the same for residuals. May import `curvature`, `search` and `device`.
"""
