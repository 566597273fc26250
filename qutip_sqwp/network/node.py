"""One part of a network, or a whole one."""

from typing import Any

import numpy as np
import scipy.sparse
from qutip import Qobj

from .. import _checks, defaults
from .. import _qutip_internals as internals
from ..model.reading import is_zero, read_couplings, unitary_blocks
from .terms import ONE, Terms, largest, read


class Node:
    """A system (S, L, H), whose channel j gives out bⱼ = Lⱼ + Σₖ Sⱼₖ b_in,ₖ.

    Its members ``H``, ``L``, ``S`` and ``c_ops`` are ready to hand to any solver. An operator is a
    ``Qobj``, or a ``QobjEvo`` if it depends on time. A node does not change.

    Parameters
    ----------
    H : Qobj, any time-dependent format of QuTiP, or 0
        The Hamiltonian, on the space of the whole network. A superoperator joins ``c_ops``.
    L : operator, 0, or a list with one for each channel
        The couplings, each with the root of its rate. They are held as a list.
    S : Qobj, number, or a nested list of them, optional
        The constant, unitary scattering matrix; the identity by default. It is held as a nested
        list.
    c_ops : list of operators, optional
        Losses that feed no channel.
    args : dict, optional
        The arguments of the functions and strings. A solver's own ``args`` replace them, and may
        also come first: only a function that returns an operator needs them here.
    tlist : array, optional
        The times of any coefficients that are plain arrays.

    Examples
    --------
    >>> node = sqwp.network.Node(qutip.sigmaz(), [qutip.sigmam(), 0])
    >>> len(node.L), node.S
    (2, [[1.0, 0.0], [0.0, 1.0]])
    """

    def __init__(
        self,
        H: Any,
        L: Any,
        S: Any = None,
        c_ops: Any = None,
        *,
        args: dict[str, Any] | None = None,
        tlist: Any = None,
    ) -> None:
        given = _checks.mapping("args", args)
        times = None if tlist is None else _checks.times("tlist", tlist, least=2, strict=True)
        # The zero operator of the network's space, or None while the node fits any.
        self._space: Qobj | None = None
        self._H, template = self._read("H", H, given, times, allow_super=True)
        self._c_ops: list[Any] = []
        if template is not None and template.issuper:
            self._c_ops = [self._H.shown(template)]
            self._H = Terms()
        self._L = read_couplings(L, lambda value: self._read("L", value, given, times)[0])
        self._S = self._scattering(S)
        for k, each in enumerate(_checks.listed(c_ops)):
            terms, template = self._read(f"c_ops[{k}]", each, given, times, allow_super=True)
            self._c_ops += [] if template is None else [terms.shown(template)]
        if not self._H.function and set(self._H.parts) == {ONE}:
            gap = largest(self._H.imaginary_part().constant)
            if 2 * gap > defaults.INPUT_SLACK * largest(self._H.constant):
                found = "it is not; put losses in `c_ops`"
                raise ValueError(_checks.must("H", "be Hermitian", found))

    @property
    def H(self) -> Any:
        return self._H.shown(self._space)

    @property
    def L(self) -> list[Any]:
        return [coupling.shown(self._space) for coupling in self._L]

    @property
    def S(self) -> list[list[Any]]:
        return [[self._element(element) for element in row] for row in self._S]

    @property
    def c_ops(self) -> list[Any]:
        return [jump.copy() for jump in self._c_ops]

    def __repr__(self) -> str:
        space = "any space" if self._space is None else f"dims {self._space.dims[0]}"
        return f"<Node with {len(self._L)} channel(s) on {space}>"

    @classmethod
    def _joined(
        cls, nodes: list["Node"], exchange: Terms, L: list[Terms], S: list[list[Terms]]
    ) -> "Node":
        """The Hamiltonians and losses of ``nodes``, with Im(exchange) and new channels."""
        joint = cls.__new__(cls)
        joint._space = next((node._space for node in nodes if node._space is not None), None)
        joint._H = sum((node._H for node in nodes), exchange.imaginary_part())
        joint._L = L
        joint._S = S
        joint._c_ops = [c for node in nodes for c in node._c_ops]
        return joint

    def _fits(self, space: Qobj | None) -> bool:
        own = self._space
        return own is None or space is None or (own.dims, own.shape) == (space.dims, space.shape)

    def _element(self, terms: Terms) -> Any:
        if not np.isscalar(terms.constant):
            return terms.shown(self._space)
        number = complex(terms.constant)  # type: ignore[arg-type]
        return number if number.imag else number.real

    def _read(
        self, name: str, value: Any, args: dict[str, Any], tlist: Any, allow_super: bool = False
    ) -> tuple[Terms, Qobj | None]:
        if is_zero(value):
            return Terms(), None
        terms, template = read(name, value, args, tlist)
        if not (template.isoper or (allow_super and template.superrep == "super")):
            raise ValueError(_checks.must(name, "be an operator", f"it is a {template.type}"))
        space = internals.system_zero(template)
        if self._space is not None and not self._fits(space):
            requirement = (
                f"act on the dims {self._space.dims[0]}, like `H` and the rest of the node"
            )
            raise ValueError(_checks.must(name, requirement, f"its dims are {template.dims}"))
        self._space = space
        return terms, template

    def _scattering(self, S: Any) -> list[list[Terms]]:
        count = len(self._L)
        rows = _checks.square("S", np.eye(count) if S is None else S, count)

        def element(value: Any) -> Terms:
            if isinstance(value, Qobj):
                return self._read("S", value, {}, None)[0]
            return Terms.of(_checks.complex_number("S", value))

        return _unitary([[element(each) for each in row] for row in rows])


def _unitary(S: list[list[Terms]]) -> list[list[Terms]]:
    """A scattering matrix, checked and made exactly unitary. Numbers stay numbers if they can."""
    if not S:
        return S
    constants = [[element.constant for element in row] for row in S]
    sizes = {element.shape[0] for row in constants for element in row if not np.isscalar(element)}
    identity = scipy.sparse.identity(max(sizes, default=1), format="csr")
    blocks = [
        [element * identity if np.isscalar(element) else element for element in row]
        for row in constants
    ]
    mended = unitary_blocks(blocks)
    if mended is blocks:
        return S
    return [[Terms.of(element if sizes else element[0, 0]) for element in row] for row in mended]
