"""Models of the curvature. Each takes pairs (s, y) and gives directions.

`dense` keeps the inverse Hessian H and changes it by a formula from `updates`. `limited` keeps
the last few pairs instead. `direct` keeps the Hessian estimate B, for trust regions. All begin
from a matrix that `start` chooses. None of them sees a closure or a parameter.
"""
