"""A function's Jacobian at one point, as products: by autograd, or else by differences."""

from functools import partial

from torch import Tensor

from torchqn.device.precision import coarsest_eps
from torchqn.device.space import norm, random_signs
from torchqn.linalg.operator import Operator
from torchqn.problem.errors import Visit, derivative_or_none
from torchqn.problem.graph import Graph
from torchqn.problem.jacobians import At


def operator_of(graph: Graph, like: Tensor) -> Operator:
    """For one row, shaped `like` this. Raises RuntimeError if autograd cannot give Jv."""
    transposed = graph.transposed()
    operator = Operator(
        lambda v: transposed.pull_back(v[None])[0], lambda u: graph.pull_back(u[None])[0], len(like)
    )
    v, u = random_signs(like), transposed.inputs[0].detach()[0]
    jv, pulled = operator.times(v), transposed.values.detach()[0].to(v)
    eps = coarsest_eps(like, u)
    # A backward formula that is computed outside autograd only drops out.
    error, size = (u.to(jv) @ jv - pulled @ v).abs(), norm(jv) + norm(pulled)
    if not bool(error <= eps ** (1 / 3) * size):
        raise RuntimeError("A backward formula is not differentiable.")
    pull_back = operator.pull_back
    if pull_back and len(jv) == len(v) and bool(norm(pull_back(v) - jv) <= 16 * eps * norm(jv)):
        return Operator(pull_back, pull_back, len(v), is_symmetric=True)  # which is the cheaper one
    return operator


def products_at(at: At) -> Operator:
    """By differences there is no Jᵀu."""
    function, x, rows, values = at
    jacobians, around = function.jacobians, function.differences(x, rows, values, Visit.PROBE)
    if jacobians.ways:
        function.count(rows)
        graph = function.traced(x, rows)
        found = derivative_or_none(partial(operator_of, graph, x[0].to(values.dtype)))
        if found is not None and not jacobians.is_checked:
            times, v = found.times, around.sizes * random_signs(x[0])
            if bool(around.contradict(lambda v: times(v[0].to(values))[None], v)):
                jacobians.ways, found = [], None
            jacobians.is_checked = True
        if found is not None:
            return found

    def difference(v: Tensor) -> Tensor:
        return around.push_forward(v[None])[0]

    if values.shape != x.shape:
        return Operator(difference, None, x.shape[1])
    u, v = random_signs(x[0], 1), random_signs(x[0], 2)
    jv = difference(v)
    is_symmetric = (u @ jv - v @ difference(u)).abs() <= function.eps**0.5 * norm(jv)
    return Operator(difference, None, len(v), bool(is_symmetric))
