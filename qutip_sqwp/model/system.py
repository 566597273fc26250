"""What the light meets: a triple (S, L, H), further collapse operators, and their coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import qutip
import scipy.sparse
from qutip import Qobj

from .. import _checks, defaults
from .._numerics.cache import Cache
from .._numerics.entries import ZERO, Entries, identity, monomial
from .._numerics.scan import Mesh
from .._qutip.formats import as_list, is_feedback
from .._qutip.reading import is_zero, read_couplings, read_scattering
from .._qutip.spaces import qobj_like, system_zero
from .._types import Keywords, OperatorLike, OperatorsLike, ScatteringLike
from .noise import WhiteNoise
from .operator import Operator
from .requirements import needs_symmetrising, require_dims, require_hermitian
from .slh import SLH, no_scattering
from .truncated import Enlargement


@dataclass(frozen=True, kw_only=True, eq=False)
class System:
    """All its entries number their coefficients in one list, that of ``operators`` in turn.

    Attributes
    ----------
    slh, c_ops
        Its triple, and the collapse operators that no channel sees.
    superoperator, own_size
        The sum of any that were given in H or c_ops. It acts on the first ``own_size`` levels, if
        something is attached after them.
    operators
        H, each L and each of c_ops as they were read; then any coefficient that was added.
    template, args, tlist
        The zero operator on the user's space, and what is needed to read further operators on it.
    kept, origins
        The states of ``template`` that the entries are restricted to; and for each state of the
        entries, that of the user's system which it holds.
    enlargement
        What has continued the user's operators to more levels, if anything.
    keeps_hermitian
        Whether the superoperator takes Hermitian matrices to Hermitian ones.
    noise
        The white thermal noise at its inputs, if any.
    lists_conjugates
        Whether the conjugates of its coefficients follow them as further ones. Noise needs that,
        since it makes a jump operator of L†.
    cache
        What was built from the entries. Systems that differ only in coefficients share it.
    """

    slh: SLH
    c_ops: Sequence[Entries]
    superoperator: Entries | None
    own_size: int
    operators: Sequence[Operator]
    template: Qobj
    args: Keywords
    tlist: np.ndarray | None
    kept: np.ndarray
    origins: np.ndarray
    enlargement: Enlargement | None = None
    keeps_hermitian: bool = True
    noise: WhiteNoise | None = None
    lists_conjugates: bool = False
    cache: Cache = field(default_factory=Cache)

    @classmethod
    def read(
        cls,
        H: OperatorLike,
        L: OperatorsLike,
        S: ScatteringLike = None,
        c_ops: OperatorsLike = None,
        args: Keywords | None = None,
        tlist: np.ndarray | None = None,
    ) -> "System":
        """From the user's arguments. ``tlist`` has the times of coefficients that are arrays."""
        given_args = _checks.mapping("args", args)
        hamiltonian = Operator.read("H", H, given_args, tlist)
        template = system_zero(hamiltonian.template)
        size = template.shape[0]
        require_dims(hamiltonian, template, allow_super=True)
        if size < 2:  # QuTiP takes a 1 × 1 operator for a number
            found = "it has one; for the light alone, use any system with L=0"
            raise ValueError(_checks.must("H", "have at least two levels", found))

        def read(name: str, value: OperatorLike, allow_super: bool = False) -> Operator:
            operator = Operator.read(name, value, given_args, tlist)
            require_dims(operator, template, allow_super)
            return operator

        losses = [read(f"c_ops[{k}]", c, True) for k, c in enumerate(_checks.listed(c_ops))]
        if _is_empty(L) and _is_empty(S):
            # A network whose last channel was closed. A dark channel changes nothing.
            L = 0
            S = None
        couplings = read_couplings(
            L, lambda value: read("L", template if is_zero(value) else value)
        )
        scattering = no_scattering(len(couplings), size)
        if S is not None:
            scattering = read_scattering(
                S, len(couplings), lambda x: read("S", x).entries, lambda: size
            )
        # One time says little of the size of an H that depends on time, so that waits for the scan.
        if not hamiltonian.count or tlist is None:
            require_hermitian(hamiltonian)
        operators = [hamiltonian, *couplings, *losses]
        return cls._assembled(operators, scattering, size, template, given_args, tlist)

    @classmethod
    def _assembled(
        cls,
        operators: Sequence[Operator],
        S: Sequence[Sequence[Entries]],
        size: int,
        template: Qobj,
        args: Keywords,
        tlist: np.ndarray | None,
    ) -> "System":
        """From H, each L and each of c_ops, which get one list of coefficients."""
        offsets = np.cumsum([0] + [operator.count for operator in operators])
        parts = [op.entries.renumbered(k) for op, k in zip(operators, offsets, strict=False)]
        supers = [k for k, operator in enumerate(operators) if operator.template.issuper]
        first_loss = 1 + len(S)
        return cls(
            slh=SLH(S, parts[1:first_loss], ZERO if 0 in supers else parts[0], size),
            c_ops=[parts[k] for k in range(first_loss, len(parts)) if k not in supers],
            superoperator=Entries.join(parts[k] for k in supers) if supers else None,
            own_size=size,
            operators=operators,
            template=template,
            args=args,
            tlist=tlist,
            kept=np.arange(size),
            origins=np.arange(size),
            keeps_hermitian=_keep_hermitian(operators),
        )

    @property
    def S(self) -> Sequence[Sequence[Entries]]:
        return self.slh.S

    @property
    def L(self) -> Sequence[Entries]:
        return self.slh.L

    @property
    def H(self) -> Entries:
        return self.slh.H

    @property
    def size(self) -> int:
        return self.slh.size

    @property
    def channels(self) -> int:
        return self.slh.channels

    @property
    def dims(self) -> list[int]:
        return list(self.template.dims[0])

    @cached_property
    def count(self) -> int:
        """The number of its coefficients."""
        return self._own_count * (2 if self.lists_conjugates else 1)

    @cached_property
    def noise_jumps(self) -> list[Entries]:
        """√n̄ L̃ for each noisy input, and then their adjoints."""
        couplings = [] if self.noise is None else self.noise.couplings(self.L)
        return [*couplings, *(coupling.dag_with(self._own_count) for coupling in couplings)]

    @property
    def losses(self) -> list[Entries]:
        """All the jump operators that no channel sees."""
        return [*self.c_ops, *self.noise_jumps]

    def noise_in(self, channel: int) -> float:
        """The photons of white noise in one output."""
        return 0.0 if self.noise is None else float(self.noise.in_outputs[channel, channel].real)

    @cached_property
    def feedback(self) -> bool:
        """Whether a coefficient reads the state."""
        return any(operator.feedback for operator in self.operators)

    @property
    def meshes(self) -> list[Mesh]:
        return [mesh for operator in self.operators for mesh in operator.meshes]

    @property
    def is_open(self) -> bool:
        """Whether it has a jump operator or a superoperator, at any time."""
        return self.superoperator is not None or any(len(x.row) for x in (*self.L, *self.c_ops))

    @cached_property
    def decay_rate(self) -> float:
        """The fastest rate of a jump operator or a superoperator; 0 if there is none."""
        first, *others = self.operators
        lossy = [first, *others] if first.template.issuper else others
        return max(
            operator.largest() ** (1 if operator.template.issuper else 2) for operator in lossy
        )

    def trace_loss(self) -> float:
        """The largest rate at which the user's superoperators change the trace of a state."""
        if self.superoperator is None:
            return 0.0
        _, columns, values, terms = self.superoperator.where(
            self.superoperator.row % (self.own_size + 1) == 0
        )
        supers = [operator for operator in self.operators if operator.template.issuper]
        largest = 0.0
        for t in {t for operator in supers for t in operator.telling_times()}:
            rates = values * np.array(self.coefficients(t), complex)[terms]
            changes = np.zeros(self.own_size**2, complex)
            np.add.at(changes, columns, rates)
            rounding = defaults.ROUNDING_FLOOR * np.bincount(columns, np.abs(rates), len(changes))
            largest = max(largest, (np.abs(changes) - rounding).max())
        return float(largest)

    def is_constant_on(self, start: float, end: float) -> bool:
        return all(operator.is_constant_on(start, end) for operator in self._varying)

    def coefficients(self, t: float) -> list[complex]:
        """c₀ = 1, and then the values of all the others."""
        values: list[complex] = [1]
        for operator in self._varying:
            values += operator.coefficients(t)
        if self.lists_conjugates:
            values += [value.conjugate() for value in values[1:]]
        return values

    def refuse_feedback(self, is_allowed: bool = False) -> None:
        for operator in self.operators:
            if operator.feedback and not (
                is_allowed and all(map(callable, operator.feedback.values()))
            ):
                raise ValueError(
                    f"`args` gives `{operator.name}` a feedback that cannot work here. Only "
                    "mesolve and PulseSolver take feedback, and only ExpectFeedback and "
                    "StateFeedback. For feedback on a record, run a stock solver on "
                    "sqwp.Cascade's operators."
                )

    def with_args(self, args: Keywords | None) -> "System":
        changes = _checks.mapping("args", args)
        if any(map(is_feedback, changes.values())):
            found = "it holds one; give that when the solver is made"
            raise ValueError(_checks.must("args", "bring no new feedback", found))
        operators = [operator.with_args(changes) for operator in self.operators]
        return replace(self, args={**self.args, **changes}, operators=operators)

    def with_noise(self, photons: Sequence[float]) -> "System":
        """With white noise of so many ``photons`` in each input, in the place of any other."""
        if not photons and self.noise is None:
            return self
        noise = WhiteNoise.entering(self.slh, photons) if photons else None
        is_modulated = any(coupling.term.any() for coupling in self.L)
        conjugates = is_modulated and noise is not None
        return replace(self, noise=noise, lists_conjugates=conjugates, cache=Cache())

    def fed(self, t: float, rho: np.ndarray) -> "System":
        """With the coefficients that its feedback gives for the state ``rho``."""
        return replace(self, operators=[operator.fed(t, rho) for operator in self.operators])

    def resolved(self, edges: np.ndarray, tol: float = defaults.TOL) -> "System":
        """With its time dependence scanned and checked; see ``Operator.resolved``."""
        system = self
        if self.feedback:
            # A default such as 0 could hide the features that a real state brings out.
            ket = np.exp(np.arange(self.size) * (1j - 1 / self.size))
            system = self.fed(edges[0], np.outer(ket, ket.conj()) / np.vdot(ket, ket))
        if self.count:
            pairs = zip(system.operators, self._rate_powers, strict=True)
            scanned = [operator.resolved(edges, tol, power) for operator, power in pairs]
            require_hermitian(scanned[0])
            system = replace(system, operators=scanned, keeps_hermitian=_keep_hermitian(scanned))
        if needs_symmetrising(system.operators[0], edges[-1] - edges[0], system.decay_rate, tol):
            H = Entries.join([self.H, self.H.dag()]).scaled(0.5)
            system = replace(system, slh=replace(self.slh, H=H), cache=Cache())
        return system

    def restricted(self, kept: np.ndarray) -> "System":
        """The system on some of its states, which it never leaves."""
        if len(kept) == self.size:
            return self
        places = np.full(self.size, -1)
        places[kept] = np.arange(len(kept))
        superoperator = None
        if self.superoperator is not None:
            inside = np.logical_and.outer(places >= 0, places >= 0)
            pairs = np.where(inside, np.add.outer(places * len(kept), places), -1)
            superoperator = self.superoperator.moved(pairs.ravel())
        return replace(
            self,
            slh=self.slh.mapped(lambda operator: operator.moved(places), len(kept)),
            c_ops=[loss.moved(places) for loss in self.c_ops],
            superoperator=superoperator,
            own_size=len(kept),
            kept=self.kept[kept],
            origins=self.origins[kept],
            cache=self.cache.get(("restricted", kept.tobytes()), Cache),
        )

    def enlarged(self, enlargement: Enlargement) -> "System":
        """The system with more levels in its oscillators. It reads operators as this one does."""
        size = enlargement.larger.size
        operators = [enlargement.of_operator(operator) for operator in self.operators]
        S = [[enlargement.of_entries(element) for element in row] for row in self.S]
        larger = self._assembled(operators, S, size, self.template, self.args, self.tlist)
        superoperator = larger.superoperator
        if superoperator is not None and not self.trace_loss():
            superoperator = _keeping_the_trace(superoperator, size)
        return replace(
            larger,
            superoperator=superoperator,
            enlargement=enlargement,
            noise=self.noise,
            lists_conjugates=self.lists_conjugates,
        )

    def followed_by(self, levels: int, channel: int, coupling: Operator) -> "System":
        """The output of ``channel`` goes on to a mode a with so many ``levels``.

        That has L = c a, for the coefficient c of ``coupling``.
        """
        size = self.size * levels
        a = identity(self.size).kron(monomial((levels,), (0, -1)), levels)
        cavity = SLH.coupled_to(channel, a.times(self._own_count + 1), self.channels, size)
        return replace(
            self,
            slh=self.slh.widened(levels).series(cavity),
            c_ops=[loss.widened(levels) for loss in self.c_ops],
            operators=[*self.operators, coupling],
            template=qutip.qzero([self.size, levels]),
            kept=np.arange(size),
            origins=self.origins.repeat(levels),
            lists_conjugates=self.noise is not None,
            cache=Cache(),
        )

    def driven(self, channel: int, amplitude: Operator) -> "System":
        """With the Hamiltonian of a classical field of this ``amplitude`` in one ``channel``.

        The series product with that field gives one half. The other comes from taking the field out
        of L again, which leaves the master equation the same and only shifts the output.
        """
        field = identity(self.size).times(self._own_count + 1)
        laser = SLH.coupled_to(channel, field, self.channels, self.size)
        H = Entries.join([self.H, laser.exchange(self.slh).scaled(2)])
        operators = [*self.operators, amplitude]
        return replace(self, slh=replace(self.slh, H=H), operators=operators, cache=Cache())

    def arguments(self) -> Keywords:
        """QuTiP's objects from which the system, as the user wrote it, can be read again."""
        H, *jumps = (as_list(operator.as_qutip()) for operator in self.operators)
        matrices = [[scipy.sparse.csr_matrix(x.sparse(self.size)) for x in row] for row in self.S]
        return {
            "H": H,
            "L": jumps[: self.channels],
            "S": [[qobj_like(self.template, matrix) for matrix in row] for row in matrices],
            "c_ops": jumps[self.channels :],
            "args": self.args,
            "tlist": self.tlist,
        }

    def operator(self, name: str, value: OperatorLike) -> Operator:
        """``value``, in any format that QuTiP takes, as a finite operator on the system."""
        operator = Operator.read(name, value, self.args, self.tlist)
        require_dims(operator, self.template)
        if self.enlargement is not None:
            operator = self.enlargement.of_operator(operator)
        return replace(operator, kept=self.kept)

    def state(self, name: str, value: Any) -> np.ndarray:
        """``value`` as a density matrix of the whole system."""
        occupied, block = self.occupied(name, value)
        matrix = np.zeros(self.template.shape, complex)
        matrix[np.ix_(occupied, occupied)] = block
        return matrix

    def occupied(self, name: str, value: Any) -> tuple[np.ndarray, np.ndarray]:
        """The basis states that the state ``value`` has a part in, and its matrix on those."""
        if not isinstance(value, Qobj):
            raise _checks.wrong_type(name, "a ket or a density matrix (Qobj)", value)
        value = qutip.vector_to_operator(value) if value.isoperket else value
        is_state = value.isket or value.dims[0] == value.dims[1]
        if (value.dims[0], value.shape[0], is_state) != (self.dims, self.template.shape[0], True):
            requirement = f"be a state on the system's dims {self.dims}"
            raise ValueError(_checks.must(name, requirement, f"its dims are {value.dims}"))
        entries = Entries.of(value)
        occupied = np.union1d(entries.row, entries.row if value.isket else entries.column)
        if len(occupied) < value.shape[0]:
            # With a spare level, since QuTiP takes a single one for a number.
            size = len(occupied) + 2
            places = occupied.searchsorted(np.arange(value.shape[0]))
            block = entries._replace(row=places[entries.row], column=places[entries.column])
            value = Qobj(block.dense(size)[:, : 1 if value.isket else size])
        matrix = _checks.density_matrix(name, value, defaults.STATE_SLACK)
        return occupied, matrix[: len(occupied), : len(occupied)]

    def qobj(self, matrix: np.ndarray, hermitian: bool = False) -> Qobj:
        """A matrix on the states that are kept, as an operator on the user's space."""
        whole: Any = (matrix + matrix.conj().T) / 2 if hermitian else matrix
        if self.size < self.template.shape[0]:
            rows, columns = np.meshgrid(self.kept, self.kept, indexing="ij")
            places = rows.ravel(), columns.ravel()
            whole = scipy.sparse.csr_matrix((whole.ravel(), places), self.template.shape)
            whole = whole.toarray() if whole.shape[0] <= defaults.DENSE_STATE else whole
        return qobj_like(self.template, whole, hermitian or None)

    @cached_property
    def _own_count(self) -> int:
        return sum(operator.count for operator in self.operators)

    @cached_property
    def _varying(self) -> list[Operator]:
        return [operator for operator in self.operators if operator.count]

    @property
    def _rate_powers(self) -> list[int]:
        """For each operator, the power of it that is a rate."""
        return [1] + [1 if operator.template.issuper else 2 for operator in self.operators[1:]]


def _keep_hermitian(operators: Sequence[Operator]) -> bool:
    supers = [operator for operator in operators if operator.template.issuper]
    return all(operator.asymmetry()[0] <= defaults.ROUNDING_FLOOR for operator in supers)


def _keeping_the_trace(superoperator: Entries, size: int) -> Entries:
    """Without the decay of the top levels into those beyond, as if its jumps had been cut first.

    If it changes the trace at the rate tr[T ρ], then (T ρ + ρ T)/2 is taken off.
    """
    changes = superoperator.where(superoperator.row % (size + 1) == 0)
    row, column = np.divmod(changes.column, size)
    T = changes._replace(row=row, column=column).merged()
    transposed = T._replace(row=T.column, column=T.row)
    both_sides = Entries.join([identity(size).kron(T, size), transposed.widened(size)])
    return Entries.join([superoperator, both_sides.scaled(-0.5)])


def _is_empty(value: Any) -> bool:
    return isinstance(value, list | tuple) and not value
