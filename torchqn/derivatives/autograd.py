"""Derivatives by autograd, from the graph of one evaluation.

All of J in one backward pass, for a model that treats each point by itself.

Autograd's formula for an elementwise operation keeps the points apart. Only its engine sums them,
where a parameter was broadcast. So this pass calls the formulas itself, and leaves that sum out.
The graph is the proof that it may: below the values it has nothing else, down to tensors that hold
one number for each problem. Those are mostly the parameters themselves.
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
from torchqn.core.rowwise import mix
from torchqn.core.vectors import as_real, real_size
from torchqn.linalg import TallMatrices

_Edge: TypeAlias = tuple[Any, int]  # a node of the graph, and which of its outputs

_ELEMENTWISE_UNTAGGED = {"alias", "clone", "to_copy", "softplus", "log_sigmoid", "elu", "gelu"}
_RESHAPING = {"view", "unsafe_view", "reshape_alias", "squeeze", "unsqueeze"}
_MIXED = "Some operation mixes the points, or is not known to keep them apart."


@cache
def _operation(kind: type) -> str:
    """Of a node of torch's own. The name of a custom one ends in no number."""
    match = re.fullmatch(r"(\w+)Backward\d+", kind.__name__)
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", match[1]).lower() if match else ""


@cache
def _is_elementwise(kind: type) -> bool:
    name = _operation(kind)
    packet = getattr(torch.ops.aten, name, None) if name else None
    overloads = [getattr(packet, each) for each in packet.overloads()] if packet else []
    return name in _ELEMENTWISE_UNTAGGED or any(torch.Tag.pointwise in o.tags for o in overloads)


def _shape(edge: _Edge) -> torch.Size:
    outputs = getattr(edge[0], "_input_metadata", None)
    if outputs is None:
        raise NotImplementedError(_MIXED)
    return torch.Size(outputs[edge[1]].shape)


def _backward_order(top: Any, leaf: Tensor, stop: Any) -> dict[Any, Sequence[_Edge]]:
    """The nodes that lead to the leaf, each after all that it leads to, with their edges."""
    order: dict[Any, Sequence[_Edge]] = {} if stop is None else {stop: ()}
    seen, path = {None, stop, top}, [(top, top.next_functions)]
    while path:
        node, edges = path[-1]
        leads = not edges and getattr(node, "variable", None) is leaf
        for parent, _ in edges:
            if parent not in seen:
                seen.add(parent)
                path.append((parent, parent.next_functions))
                break
            leads = leads or parent in order
        else:
            path.pop()
            if leads:
                order[node] = edges
    return order


def _slopes(values: Tensor, rows: int, leaf: Tensor, stop: Any) -> dict[_Edge, Tensor]:
    """Each value's slope in the tensors that hold one number for each problem."""
    if (top := values.grad_fn) is None:
        raise NotImplementedError(_MIXED)
    order, size = _backward_order(top, leaf, stop), values.numel()
    arriving, found = {top: {values.output_nr: values.new_ones(()).expand(values.shape)}}, {}
    for node, edges in reversed(order.items()):
        if (slopes := arriving.get(node)) is None:
            continue
        del arriving[node]
        kind: Any = type(node)
        if _is_elementwise(kind) or (
            _operation(kind) in _RESHAPING and _shape((node, 0)).numel() == size
        ):
            passed = node(slopes[0])
        elif _operation(kind) == "expand":
            passed = slopes[0]
        elif node is stop or all(_shape((node, index)).numel() == rows for index in slopes):
            found.update({(node, index): slope for index, slope in slopes.items()})
            continue
        else:
            raise NotImplementedError(_MIXED)
        for place, (parent, index) in enumerate(edges):
            if (
                parent in order
                and (slope := passed[place] if len(edges) > 1 else passed) is not None
            ):
                known = arriving.setdefault(parent, {})
                known[index] = (
                    known[index] + slope.view_as(known[index]) if index in known else slope
                )
    if not found or any(slope.numel() != size or slope.is_complex() for slope in found.values()):
        raise NotImplementedError(_MIXED)
    return found


def is_pointwise(values: Tensor, leaf: Tensor) -> bool:
    with torch.no_grad():
        return derivative_or_none(lambda: _slopes(values, len(leaf), leaf, None)) is not None


def pointwise_jacobian(values: Tensor, leaf: Tensor, unbound: Any, isolate: bool) -> TallMatrices:
    """J of values of shape (rows, m). Raises RuntimeError unless the graph is pointwise.

    `unbound` is the node that has taken the leaf apart into its variables, if that is known. With
    `isolate`, a slope that is not finite stays in its own column, at the cost of some waits.
    """
    shape, n = values.shape, leaf.shape[-1]
    slopes = _slopes(values, shape[0], leaf, unbound)
    flat = [slope if slope.shape == shape else slope.reshape(shape) for slope in slopes.values()]
    if all(node is unbound for node, _ in slopes):
        places: list[int | None] = [index for _, index in slopes]
    else:
        chains = [_gradient(edge, leaf) for edge in slopes]
        if is_recording():  # sums of products, which the compiler fuses with what follows
            pairs = list(zip(flat, (chain.to(values.dtype) for chain in chains), strict=True))
            terms = ((s.to(by.dtype) * by[:, k, None] for s, by in pairs) for k in range(n))
            return TallMatrices(None, tuple(reduce(torch.add, each) for each in terms))
        places = [_variable_of(chain) if isolate or chain.is_cpu else None for chain in chains]
        if None in places:
            return TallMatrices(
                (torch.stack(chains, dim=2).to(flat[0]) @ torch.stack(flat, dim=1)).mT
            )
        factors = (chain[:, place, None] for chain, place in zip(chains, places, strict=True))
        flat = [
            slope if bool((by == 1).all()) else slope * by
            for slope, by in zip(flat, factors, strict=True)
        ]
    columns: dict[int | None, Tensor] = {}
    for place, slope in zip(places, flat, strict=True):
        columns[place] = columns[place] + slope if place in columns else slope
    zeros = values.new_zeros(shape) if len(columns) < n else values
    found = (columns.get(index, zeros) for index in range(n))
    return TallMatrices(
        None, tuple(each if each.dtype == values.dtype else each.to(values.dtype) for each in found)
    )


def _gradient(edge: _Edge, leaf: Tensor) -> Tensor:
    """Of each problem's number in its variables."""
    if getattr(edge[0], "variable", None) is leaf:
        return torch.ones_like(leaf).view(-1, 1)
    seed, start = leaf.new_ones(_shape(edge)), torch.autograd.graph.GradientEdge(*edge)
    return torch.autograd.grad([start], leaf, [seed], retain_graph=True)[0].view(-1, leaf.shape[-1])


def _variable_of(gradient: Tensor) -> int | None:
    """The index of the one variable that a number depends on, as after `p[0]`."""
    used = (gradient[0] if len(gradient) == 1 else gradient.abs().amax(dim=0)).tolist()
    indices = [index for index, size in enumerate(used) if size]
    return indices[0] if len(indices) == 1 else None


# Each pass of batched autograd holds this many copies of the graph's values, and this many numbers.
_MOST_SEEDS, _MOST_NUMBERS = 32, 2**18


def require_graph(output: Any) -> Tensor:
    """Check that `fun` returned something that autograd can trace back."""
    if not isinstance(output, Tensor) or not output.requires_grad:
        if torch.is_inference_mode_enabled():
            raise RuntimeError("Gradients are off in inference_mode. Use torch.no_grad() instead.")
        found = "a tensor without a graph" if isinstance(output, Tensor) else type(output).__name__
        raise TypeError(
            f"fun must return a tensor computed from x by torch operations, got {found}. "
            "Avoid NumPy, float(), .item(), .detach() and torch.tensor([...]) on x; or for "
            "minimize, write all of fun in NumPy, or pass jac."
        )
    return output


def concatenate(parts: Sequence[Tensor | None], like: Sequence[Tensor], rows: int) -> Tensor:
    """Gradients side by side as real numbers, with zeros for those that are None."""
    pieces = []
    for part, parameter in zip(parts, like, strict=True):
        if part is None:
            part = parameter.new_zeros(parameter.shape).expand(rows, *parameter.shape)
        pieces.append(as_real(part).reshape(rows, -1))
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)


class Graph(NamedTuple):
    """Values of shape (rows, m), of which each row depends on n numbers of its own in `inputs`."""

    values: Tensor
    inputs: Sequence[Tensor]
    columns: Any = None  # the node that has unbound a single input into its variables

    def pull_back(self, u: Tensor, graph: bool = False, keep: bool = True) -> Tensor:
        """Jᵀu, with a `graph` of its own if asked. For the graph of a gradient, that is Hu."""
        values, seed = self.values, u.to(self.values.dtype)
        parts = torch.autograd.grad(values, self.inputs, seed, keep, graph, allow_unused=True)
        with torch.set_grad_enabled(graph):
            return concatenate(parts, self.inputs, 1).reshape(len(values), -1).to(u.dtype)

    def by_points(self, isolate: bool = False) -> TallMatrices:
        """J in one pass. Raises RuntimeError unless it is pointwise."""
        return pointwise_jacobian(self.values, self.inputs[0], self.columns, isolate)

    def by_rows(self) -> Tensor:
        """J, of shape (rows, m, n), in m passes: many at once, if `vmap` can follow them."""
        matrix = derivative_or_none(lambda: self._by_rows(_MOST_SEEDS))
        return self._by_rows(1) if matrix is None else matrix

    def by_columns(self, check: bool) -> Tensor:
        """J in n passes. Raises RuntimeError if some backward formula cannot be differentiated.

        One that is computed outside autograd only drops out, which a `check` shows.
        """
        pulled, (u,), _ = transposed = self.transposed()
        matrix = transposed.by_rows().mT
        if check:
            u, eps = u.detach(), coarsest_eps(self.values, *self.inputs)
            with unrecorded():
                error = (mix(u, matrix) - pulled.detach()).abs()
                if bool((error > eps ** (1 / 3) * mix(u, matrix.abs())).any()):
                    raise RuntimeError("A backward formula is not differentiable.")
        return matrix

    def transposed(self) -> "Graph":
        """Jᵀu is linear in u, so its own Jacobian in u is Jᵀ."""
        values = self.values
        ramp = torch.linspace(1, 2, values.shape[1], dtype=values.dtype, device=values.device)
        u = ramp.expand_as(values).requires_grad_()
        return Graph(self.pull_back(u, graph=True), [u])

    def _by_rows(self, most: int) -> Tensor:
        values, inputs, _ = self
        (batch, m), n = values.shape, sum(map(real_size, inputs)) // len(values)
        width = max(1, min(most, _MOST_NUMBERS // (batch * max(m, n))))
        matrix, columns = values.new_empty(batch, m, n), torch.arange(m, device=values.device)
        for start in range(0, m, width):
            chosen = columns[start : start + width]
            seeds = (chosen[:, None, None] == columns).to(values.dtype).expand(-1, batch, -1)
            several = len(chosen) > 1
            options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": several}
            parts = torch.autograd.grad(values, inputs, seeds if several else seeds[0], **options)
            block = concatenate(parts, inputs, len(chosen)).view(len(chosen), batch, n)
            matrix[:, start : start + width] = block.transpose(0, 1)
        return matrix
