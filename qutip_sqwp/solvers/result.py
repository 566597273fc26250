"""The result of one evolution."""

from typing import Any

import qutip

from ..forms import Form
from .observables import picklable
from .truncation import Truncation


class Result(qutip.Result):
    """A ``qutip.Result`` of the system's states and the ``e_ops``.

    Attributes
    ----------
    truncation
        The form, the cutoff and the estimated error.
    hierarchy, form
        With ``options={"store_hierarchy": True}``: the states on the larger space, and the form
        whose ``system_state`` and ``block`` read them. Otherwise empty and None.

    Examples
    --------
    >>> result = sqwp.mesolve(qutip.qzero(2), qutip.basis(2, 1), [0, 1], L=qutip.destroy(2),
    ...                       pulse=None, e_ops={"excited": qutip.num(2)})
    >>> print(f"{result.e_data['excited'][-1]:.6f}", result.truncation.error < 1e-6)
    0.367879 True
    """

    truncation: Truncation

    def __init__(self, e_ops: dict[Any, Any], options: dict[str, Any], solver: str) -> None:
        unstored = {"store_states": False, "store_final_state": False}
        super().__init__(None, unstored, solver=solver, stats={})
        self.options = dict(options)
        self.e_ops = {key: _Expectation(op) for key, op in e_ops.items()}
        self.e_data: dict[Any, Any] = {key: [] for key in e_ops}
        self.hierarchy: list[qutip.Qobj] = []
        self.form: Form | None = None
        self.last: qutip.Qobj | None = None

    @property
    def final_state(self) -> qutip.Qobj | None:
        return self.states[-1] if self.states else self.last

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}  {getattr(self, 'truncation', '')}\n>"


class _Expectation:
    """An entry of ``e_ops``, called with a time and a state as QuTiP's are. But it pickles.

    Otherwise it stands for the user's object ``op``.
    """

    def __init__(self, op: Any) -> None:
        self.op = op

    def __call__(self, t: float, state: qutip.Qobj) -> Any:
        if isinstance(self.op, qutip.Qobj):
            return qutip.expect(self.op, state)
        return (self.op.expect if isinstance(self.op, qutip.QobjEvo) else self.op)(t, state)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.op, name)

    def __eq__(self, other: object) -> bool:
        return bool(self.op == getattr(other, "op", other))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Expectation, (picklable({0: self.op})[0],)

    def __repr__(self) -> str:
        return repr(self.op)


def stores_states(options: dict[str, Any], e_ops: dict[Any, Any]) -> bool:
    return bool(not e_ops if options["store_states"] is None else options["store_states"])
