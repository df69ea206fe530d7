"""Derivatives by autograd, from the graph of one evaluation. Start with `Graph`.

There are three ways to J. `by_rows` takes a backward pass for each value. `by_columns` takes one
for each variable, through the graph of Jᵀu. `by_points` takes one pass in all, for a model that
treats each point by itself.

The last works because autograd's formula for an elementwise operation keeps the points apart. Only
its engine sums them, where a parameter was broadcast. So that pass calls the formulas itself, and
leaves the sum out. The graph is the proof that it may: below the values it must hold nothing but
such operations, down to "scalars", which are tensors with one number for each problem. Those are
mostly the parameters themselves.
"""

import re
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.compiler import is_recording, unrecorded
from torchqn.core.device import coarsest_eps
from torchqn.core.errors import derivative_or_none
from torchqn.core.rowwise import batch_rmatvec
from torchqn.core.vectors import as_real, norm, random_signs, real_size
from torchqn.linalg import Operator, TallMatrices

_Edge: TypeAlias = tuple[Any, int]  # a node of the graph, and the index of one of its outputs
_Nodes: TypeAlias = dict[Any, Sequence[_Edge]]  # nodes, with the edges to their inputs

# A batched backward pass holds a copy of the graph's values for each seed. These limit its memory.
_MOST_SEEDS = 32
_MOST_NUMBERS_IN_A_PASS = 2**18
# J is taken to be symmetric if Jv and Jᵀv agree to so many roundings.
_SYMMETRY_ROUNDINGS = 16

# Operations that are elementwise, though torch does not tag them so; and those that only reshape.
_ELEMENTWISE_UNTAGGED = {"alias", "clone", "to_copy", "softplus", "log_sigmoid", "elu", "gelu"}
_RESHAPING = {"view", "unsafe_view", "reshape_alias", "squeeze", "unsqueeze"}

_NOT_POINTWISE = "Some operation mixes the points, or is not known to keep them apart."
_NOT_TWICE_DIFFERENTIABLE = "A backward formula is not differentiable."


class Graph(NamedTuple):
    """The values of one evaluation, with the leaves that they were computed from.

    Attributes:
        values: A tensor of shape (rows, m).
        inputs: The leaves. Each row of the values depends on n numbers of its own in them.
        columns: The node that has unbound a single input into its variables, if that is known.
    """

    values: Tensor
    inputs: Sequence[Tensor]
    columns: Any = None

    def pull_back(self, u: Tensor, graph: bool = False, keep: bool = True) -> Tensor:
        """Return Jᵀu, of shape (rows, n). For the graph of a gradient, that is Hu.

        Args:
            u: The weights, of shape (rows, m).
            graph: Whether the result is to have a graph of its own.
            keep: Whether this graph is to stay usable.
        """
        seed = u.to(self.values.dtype)
        parts = torch.autograd.grad(
            self.values, self.inputs, seed, retain_graph=keep, create_graph=graph, allow_unused=True
        )
        with torch.set_grad_enabled(graph):
            return concatenate(parts, self.inputs, 1).reshape(len(self.values), -1).to(u.dtype)

    def transposed(self) -> "Graph":
        """Return the graph of Jᵀu as a function of u. Its Jacobian is Jᵀ, so it pulls v to Jv."""
        values = self.values
        ramp = torch.linspace(1, 2, values.shape[1], dtype=values.dtype, device=values.device)
        u = ramp.expand_as(values).requires_grad_()
        return Graph(self.pull_back(u, graph=True), [u])

    def by_rows(self) -> Tensor:
        """Return J, of shape (rows, m, n), from m passes: many at once, if `vmap` can do them."""
        matrix = derivative_or_none(lambda: self._by_blocks_of_rows(_MOST_SEEDS))
        return self._by_blocks_of_rows(1) if matrix is None else matrix

    def by_columns(self, check: bool) -> Tensor:
        """Return J from n passes. Raise RuntimeError if a backward formula has no derivative.

        A formula that is computed outside autograd raises nothing, and only drops out of J. With
        `check` that raises too, since J then fails to reproduce Jᵀu.
        """
        transposed = self.transposed()
        matrix = transposed.by_rows().mT
        if check:
            u = transposed.inputs[0].detach()
            eps = coarsest_eps(self.values, *self.inputs)
            with unrecorded():
                error = (batch_rmatvec(u, matrix) - transposed.values.detach()).abs()
                if bool((error > eps ** (1 / 3) * batch_rmatvec(u, matrix.abs())).any()):
                    raise RuntimeError(_NOT_TWICE_DIFFERENTIABLE)
        return matrix

    def by_points(self, isolate: bool = False) -> TallMatrices:
        """Return J from one pass. Raise RuntimeError unless the graph is pointwise.

        With `isolate`, a slope that is not finite stays in its own column, at the cost of some
        waits for the device.
        """
        values = self.values
        leaf = self.inputs[0]
        shape = values.shape
        n = leaf.shape[-1]
        nodes = _nodes_leading_to(leaf, values.grad_fn, self.columns)
        by_edge = _slopes_in_scalars(values, shape[0], nodes, self.columns)
        slopes = [s if s.shape == shape else s.reshape(shape) for s in by_edge.values()]
        variables: list[int | None]
        if all(node is self.columns for node, _ in by_edge):  # the scalars are the variables
            variables = [index for _, index in by_edge]
            return _sum_into_columns(slopes, variables, values, n)

        # By the chain rule, J is the sum over the scalars of each one's slopes times its gradient.
        gradients = [_gradient_of_scalar(edge, leaf) for edge in by_edge]
        if is_recording():  # as sums of products, which the compiler fuses with what follows
            pairs = list(zip(slopes, (g.to(values.dtype) for g in gradients), strict=True))
            terms = ((s.to(g.dtype) * g[:, k, None] for s, g in pairs) for k in range(n))
            return TallMatrices(None, tuple(reduce(torch.add, column) for column in terms))
        variables = [_only_variable(g) if isolate or g.is_cpu else None for g in gradients]
        if None in variables:
            product = torch.stack(gradients, dim=2).to(slopes[0]) @ torch.stack(slopes, dim=1)
            return TallMatrices(product.mT)
        factors = (g[:, variable, None] for g, variable in zip(gradients, variables, strict=True))
        slopes = [
            slope if bool((factor == 1).all()) else slope * factor
            for slope, factor in zip(slopes, factors, strict=True)
        ]
        return _sum_into_columns(slopes, variables, values, n)

    def _by_blocks_of_rows(self, most_seeds: int) -> Tensor:
        values = self.values
        batch, m = values.shape
        n = sum(map(real_size, self.inputs)) // batch
        height = max(1, min(most_seeds, _MOST_NUMBERS_IN_A_PASS // (batch * max(m, n))))
        matrix = values.new_empty(batch, m, n)
        indices = torch.arange(m, device=values.device)
        for start in range(0, m, height):
            chosen = indices[start : start + height]
            seeds = (chosen[:, None, None] == indices).to(values.dtype).expand(-1, batch, -1)
            is_batched = len(chosen) > 1
            parts = torch.autograd.grad(
                values,
                self.inputs,
                seeds if is_batched else seeds[0],
                retain_graph=True,
                allow_unused=True,
                is_grads_batched=is_batched,
            )
            block = concatenate(parts, self.inputs, len(chosen)).view(len(chosen), batch, n)
            matrix[:, start : start + height] = block.transpose(0, 1)
        return matrix


def operator_of_graph(graph: Graph, like: Tensor) -> Operator:
    """Return the products Jv and Jᵀu for a graph of one row, whose variables are `like` this.

    Raises RuntimeError if autograd cannot give Jv.
    """
    transposed = graph.transposed()

    def times(v: Tensor) -> Tensor:
        return transposed.pull_back(v[None])[0]

    def pull_back(u: Tensor) -> Tensor:
        return graph.pull_back(u[None])[0]

    # A backward formula that is computed outside autograd only drops out of Jv. Then u·Jv ≠ Jᵀu·v.
    v = random_signs(like)
    u = transposed.inputs[0].detach()[0]
    jv = times(v)
    jtu = transposed.values.detach()[0].to(v)
    eps = coarsest_eps(like, u)
    error = (u.to(jv) @ jv - jtu @ v).abs()
    if not bool(error <= eps ** (1 / 3) * (norm(jv) + norm(jtu))):
        raise RuntimeError(_NOT_TWICE_DIFFERENTIABLE)
    if len(jv) == len(v) and bool(norm(pull_back(v) - jv) <= _SYMMETRY_ROUNDINGS * eps * norm(jv)):
        return Operator(pull_back, pull_back, len(v), is_symmetric=True)  # Jᵀv is the cheaper one
    return Operator(times, pull_back, len(like))


def require_graph(output: Any) -> Tensor:
    """Return the output of `fun`, or raise if autograd cannot trace it back."""
    if isinstance(output, Tensor) and output.requires_grad:
        return output
    if torch.is_inference_mode_enabled():
        raise RuntimeError("Gradients are off in inference_mode. Use torch.no_grad() instead.")
    actual = "a tensor without a graph" if isinstance(output, Tensor) else type(output).__name__
    raise TypeError(
        f"fun must return a tensor computed from x by torch operations, got {actual}. "
        "Avoid NumPy, float(), .item(), .detach() and torch.tensor([...]) on x; or for "
        "minimize, write all of fun in NumPy, or pass jac."
    )


def concatenate(parts: Sequence[Tensor | None], like: Sequence[Tensor], rows: int) -> Tensor:
    """Return the gradients of the tensors `like` side by side, as real numbers in so many rows.

    A part that is None, as for an unused parameter, gives zeros.
    """
    pieces = []
    for part, parameter in zip(parts, like, strict=True):
        if part is None:
            part = parameter.new_zeros(parameter.shape).expand(rows, *parameter.shape)
        pieces.append(as_real(part).reshape(rows, -1))
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)


def is_pointwise(values: Tensor, leaf: Tensor) -> bool:
    """Return whether the graph from a leaf, with a row for each problem, keeps the points apart."""
    nodes = _nodes_leading_to(leaf, values.grad_fn, None)
    with torch.no_grad():
        slopes = derivative_or_none(lambda: _slopes_in_scalars(values, len(leaf), nodes, None))
    return slopes is not None


def _slopes_in_scalars(values: Tensor, rows: int, nodes: _Nodes, stop: Any) -> dict[_Edge, Tensor]:
    """Return the slope of every value in each scalar, by a backward pass that sums no points.

    The pass goes through `nodes` in reverse, and ends at the node `stop`, if there is one. Raises
    NotImplementedError, which is a RuntimeError, unless the graph is pointwise.
    """
    size = values.numel()
    # For each node that is still to be passed, the slopes in its outputs, by their index.
    pending = {values.grad_fn: {values.output_nr: values.new_ones(()).expand(values.shape)}}
    in_scalars = {}
    for node, edges in reversed(nodes.items()):
        slopes = pending.pop(node, None)
        if slopes is None:
            continue
        kind: Any = type(node)
        if _is_elementwise(kind) or (
            _operation_name(kind) in _RESHAPING and _shape_of((node, 0)).numel() == size
        ):
            in_inputs = node(slopes[0])
        elif _operation_name(kind) == "expand":  # whose own formula would sum the points
            in_inputs = slopes[0]
        elif node is stop or all(_shape_of((node, index)).numel() == rows for index in slopes):
            in_scalars.update({(node, index): slope for index, slope in slopes.items()})
            continue
        else:
            raise NotImplementedError(_NOT_POINTWISE)
        for place, (parent, index) in enumerate(edges):
            if parent not in nodes:
                continue
            slope = in_inputs[place] if len(edges) > 1 else in_inputs
            if slope is None:
                continue
            sums = pending.setdefault(parent, {})
            sums[index] = sums[index] + slope.view_as(sums[index]) if index in sums else slope
    if not in_scalars or any(s.numel() != size or s.is_complex() for s in in_scalars.values()):
        raise NotImplementedError(_NOT_POINTWISE)
    return in_scalars


def _nodes_leading_to(leaf: Tensor, top: Any, stop: Any) -> _Nodes:
    """Return the nodes from `top` down that lead to the leaf or to `stop`, with their edges.

    The search is depth first, so each node comes after all that it leads to.
    """
    nodes: _Nodes = {} if stop is None else {stop: ()}
    seen = {None, stop, top}
    path = [] if top is None else [(top, top.next_functions)]
    while path:
        node, edges = path[-1]
        leads_to_leaf = not edges and getattr(node, "variable", None) is leaf
        for parent, _ in edges:
            if parent not in seen:
                seen.add(parent)
                path.append((parent, parent.next_functions))
                break
            leads_to_leaf = leads_to_leaf or parent in nodes
        else:
            path.pop()
            if leads_to_leaf:
                nodes[node] = edges
    return nodes


@cache
def _operation_name(kind: type) -> str:
    """Return "log_sigmoid" for a node of the type `LogSigmoidBackward0`, and so on.

    A custom node's name ends in no number, and gives "".
    """
    match = re.fullmatch(r"(\w+)Backward\d+", kind.__name__)
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", match[1]).lower() if match else ""


@cache
def _is_elementwise(kind: type) -> bool:
    name = _operation_name(kind)
    packet = getattr(torch.ops.aten, name, None) if name else None
    overloads = [getattr(packet, each) for each in packet.overloads()] if packet else []
    return name in _ELEMENTWISE_UNTAGGED or any(torch.Tag.pointwise in o.tags for o in overloads)


def _shape_of(edge: _Edge) -> torch.Size:
    """Return the shape of the tensor that an edge stands for."""
    node, index = edge
    outputs = getattr(node, "_input_metadata", None)
    if outputs is None:
        raise NotImplementedError(_NOT_POINTWISE)
    return torch.Size(outputs[index].shape)


def _gradient_of_scalar(edge: _Edge, leaf: Tensor) -> Tensor:
    """Return the gradient of each problem's scalar in its variables, of shape (rows, n)."""
    node, index = edge
    if getattr(node, "variable", None) is leaf:
        return torch.ones_like(leaf).view(-1, 1)
    seed = leaf.new_ones(_shape_of(edge))
    start = torch.autograd.graph.GradientEdge(node, index)
    (gradient,) = torch.autograd.grad([start], leaf, [seed], retain_graph=True)
    return gradient.view(-1, leaf.shape[-1])


def _only_variable(gradient: Tensor) -> int | None:
    """Return the index of the one variable that a scalar depends on, as `p[0]` does, or None."""
    sizes = (gradient[0] if len(gradient) == 1 else gradient.abs().amax(dim=0)).tolist()
    indices = [index for index, size in enumerate(sizes) if size]
    return indices[0] if len(indices) == 1 else None


def _sum_into_columns(
    slopes: Sequence[Tensor], variables: Sequence[int | None], values: Tensor, n: int
) -> TallMatrices:
    """Return the J whose column k is the sum of the slopes that belong to variable k."""
    sums: dict[int | None, Tensor] = {}
    for variable, slope in zip(variables, slopes, strict=True):
        sums[variable] = sums[variable] + slope if variable in sums else slope
    if len(sums) < n:
        zeros = values.new_zeros(values.shape)
        columns = [sums.get(variable, zeros) for variable in range(n)]
    else:
        columns = [sums[variable] for variable in range(n)]
    dtype = values.dtype
    return TallMatrices(None, tuple(c if c.dtype == dtype else c.to(dtype) for c in columns))
