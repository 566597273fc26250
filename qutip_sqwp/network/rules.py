"""The three ways to join nodes (Combes, Kerckhoff and Sarovar, Adv. Phys. X 2, 784)."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse.linalg

from .. import _checks
from .node import Node
from .terms import Terms, largest

# A loop that light circles more often than this is lost in the rounding of its S.
_MOST_ROUND_TRIPS = 1e10


def series(first: Node, *others: Node) -> Node:
    """Each output of a node is the same input of the next, in the order of the light.

    For two nodes, S = S₂S₁, L = L₂ + S₂L₁ and H = H₁ + H₂ + Im(L₂† S₂ L₁), with
    Im X = (X − X†)/2i. A node that is listed twice adds its ``H`` and ``c_ops`` twice.

    Parameters
    ----------
    first : Node
        The node that the light meets first.
    *others : Node
        Those after it, on the same space and with as many channels.

    Returns
    -------
    Node

    Examples
    --------
    >>> atom = sqwp.network.Node(0, qutip.sigmam())
    >>> sqwp.network.series(atom, sqwp.network.phase_shift(np.pi)).L == [-qutip.sigmam()]
    True
    """
    nodes = _on_one_space(first, others)
    for k, node in enumerate(others):
        if len(node._L) != len(first._L):
            requirement = f"have {len(first._L)} channel(s), like `first`"
            found = f"it has {len(node._L)}; add a channel with side_by_side(node, phase_shift(0))"
            raise ValueError(_checks.must(f"others[{k}]", requirement, found))
    return reduce(_followed, nodes)


def side_by_side(first: Node, *others: Node) -> Node:
    """The channels of all nodes, in their order: S = S₁ ⊕ S₂, L = (L₁, L₂) and H = H₁ + H₂.

    Parameters
    ----------
    first : Node
        The node whose channels come first.
    *others : Node
        More nodes on the same space.

    Returns
    -------
    Node

    Examples
    --------
    >>> atom = sqwp.network.Node(0, qutip.sigmam())
    >>> sqwp.network.side_by_side(atom, sqwp.network.phase_shift(0))
    <Node with 2 channel(s) on dims [2]>
    """
    nodes = _on_one_space(first, others)
    L = [coupling for node in nodes for coupling in node._L]
    S: list[list[Terms]] = []
    for node in nodes:
        before = len(S)
        after = len(L) - len(S) - len(node._L)
        S += [[Terms()] * before + row + [Terms()] * after for row in node._S]
    return Node._joined(nodes, Terms(), L, S)


def feedback(node: Node, output: int, input: int) -> Node:
    """The node with its output x led at once into its input y.

    With T = (1 − S_xy)⁻¹, the result is S_jk + S_jy T S_xk, L_j + S_jy T L_x and
    H + Im(Σᵢ Lᵢ† S_iy T L_x). The other outputs j and inputs k keep their order.

    Parameters
    ----------
    node : Node
    output, input : int
        The channels x and y.

    Returns
    -------
    Node
        It has one channel fewer.

    Examples
    --------
    An atom before a mirror decays twice as fast as in the open waveguide, at the right distance.

    >>> atom = sqwp.network.Node(0, [qutip.sigmam(), qutip.sigmam()])
    >>> sqwp.network.feedback(atom, 0, 1).L == [2 * qutip.sigmam()]
    True
    """
    if not isinstance(node, Node):
        raise _checks.wrong_type("node", "a Node", node)
    S = node._S
    L = node._L
    count = len(node._L)
    x = _checks.channel("output", output, count)
    y = _checks.channel("input", input, count)
    trips = _round_trips(S[x][y])
    loops = [row[y] @ trips for row in S]
    rest = [j for j in range(count) if j != x]
    return Node._joined(
        [node],
        _dot((coupling.dag() for coupling in L), loops) @ L[x],
        [L[j] + loops[j] @ L[x] for j in rest],
        [[S[j][k] + loops[j] @ S[x][k] for k in range(count) if k != y] for j in rest],
    )


def _followed(first: Node, second: Node) -> Node:
    passed = [_dot(row, first._L) for row in second._S]
    return Node._joined(
        [first, second],
        _dot((coupling.dag() for coupling in second._L), passed),
        [own + each for own, each in zip(second._L, passed, strict=True)],
        [[_dot(row, column) for column in zip(*first._S, strict=True)] for row in second._S],
    )


def _dot(first: Iterable[Terms], second: Iterable[Terms]) -> Terms:
    return sum((a @ b for a, b in zip(first, second, strict=True)), Terms())


def _round_trips(element: Terms) -> Terms:
    """(1 − element)⁻¹."""
    gap: Any = (Terms.of(1) + Terms.of(-1) @ element).constant
    try:
        if isinstance(gap, int | float | complex):
            inverse = 1 / complex(gap)
        else:
            # Only to raise, where the inverse would warn.
            scipy.sparse.linalg.splu(gap.tocsc())
            inverse = scipy.sparse.linalg.inv(gap.tocsc()).tocsr()
    except (ZeroDivisionError, RuntimeError):
        inverse = np.inf
    if not largest(inverse) < _MOST_ROUND_TRIPS:
        raise ValueError(
            "The loop from `output` to `input` has no solution: 1 − S[output][input] has no "
            "inverse, so light could circle in it for ever. Add a phase or a loss to the loop."
        )
    return Terms.of(inverse)


def _on_one_space(first: Any, others: tuple[Any, ...]) -> list[Node]:
    space = None
    for k, node in enumerate([first, *others]):
        name = f"others[{k - 1}]" if k else "first"
        if not isinstance(node, Node):
            raise _checks.wrong_type(name, "a Node", node)
        if space is not None and node._space is not None and not node._fits(space):
            requirement = f"act on the same space as the nodes before it, with dims {space.dims[0]}"
            found = f"its dims are {node._space.dims[0]}; build all operators with qutip.tensor"
            raise ValueError(_checks.must(name, requirement, found))
        space = node._space if space is None else space
    return [first, *others]
