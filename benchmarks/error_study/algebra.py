"""Operators and superoperators that are polynomials in functions of time and classical drives."""

import numpy as np
from scipy import sparse


class Symbols:
    """The functions of time, and the amplitudes of the classical drives at each node."""

    def __init__(self):
        self.functions = []
        self.amplitudes = {}
        self.conjugates = {}
        self._time = self._values = None

    def of_time(self, function, real=False):
        """The symbol of a function: an index into the values that `at` returns."""
        self.functions.append(function)
        self._time = None
        symbol = 2 * len(self.functions) - 1
        other = symbol if real else symbol + 1
        self.conjugates |= {symbol: other, other: symbol}
        return symbol

    def of_nodes(self, kets, bras):
        """The symbol of an amplitude, which is negative. `bras` stands for its conjugate."""
        symbol = -len(self.amplitudes) - 1
        self.amplitudes |= {symbol: kets, symbol - 1: bras}
        self.conjugates |= {symbol: symbol - 1, symbol - 1: symbol}
        return symbol

    def at(self, t):
        if t != self._time:
            self._time, self._values = t, [1.0]
            for function in self.functions:
                value = function(t)
                self._values += (value, value.conjugate())
        return self._values


class Operator:
    """A matrix for each product of symbols."""

    __array_ufunc__ = None

    def __init__(self, symbols, terms=()):
        self.symbols, self.terms = symbols, {}
        for product, matrix in terms:
            key = tuple(sorted(product))
            self.terms[key] = self.terms.get(key, 0) + matrix

    def __add__(self, other):
        return Operator(self.symbols, [*self.terms.items(), *other.terms.items()])

    def __rmul__(self, number):
        return Operator(self.symbols, [(key, number * a) for key, a in self.terms.items()])

    def __matmul__(self, other):
        pairs = [(j + k, a @ b) for j, a in self.terms.items() for k, b in other.terms.items()]
        return Operator(self.symbols, pairs)

    def dag(self):
        swap = self.symbols.conjugates
        pairs = [([swap[s] for s in key], a.conj().T) for key, a in self.terms.items()]
        return Operator(self.symbols, pairs)

    def imag(self):
        return -0.5j * self + 0.5j * self.dag()


class Superoperator:
    """R → Σ left R right, on arrays of shape (entries of R by rows, columns, nodes)."""

    def __init__(self, symbols, size, nodes, sandwiches):
        self.symbols, self.size, self.nodes = symbols, size * size, nodes
        keys, parts = {}, [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for left, right in sandwiches:
            for j, a in left.terms.items():
                for k, b in right.terms.items():
                    first = keys.setdefault(tuple(sorted(j + k)), len(keys)) * self.size
                    (a_row, a_col), (b_row, b_col) = np.nonzero(a), np.nonzero(b)
                    entries = np.outer(a[a_row, a_col], b[b_row, b_col]).ravel()
                    rows = np.add.outer(first + a_row * size, b_col).ravel()
                    parts.append((entries, rows, np.add.outer(a_col * size, b_row).ravel()))
        entries, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
        shape = (len(keys) * self.size, self.size)
        self.keys, self.stack = list(keys), sparse.csr_array((entries, (rows, columns)), shape)
        self._plans = {}
        # The terms in two fields cancel where S is a number, and there are many of them.
        sizes = abs(self.stack).sum(axis=1).reshape(len(keys), self.size).max(axis=1)
        self._cancelled = [len(k) > 1 and x < 1e-14 for k, x in zip(keys, sizes, strict=True)]

    def _plan(self, values):
        """The terms whose functions are not zero, grouped by their factor at the nodes."""
        live = [k for k, key in enumerate(self.keys) if all(values[s] for s in key if s > 0)]
        live = [k for k in live if not self._cancelled[k]]
        stack = self.stack[
            (np.array(live, int)[:, None] * self.size + np.arange(self.size)).ravel()
        ]
        pairs = [([s for s in self.keys[k] if s > 0] + [0, 0])[:2] for k in live]
        products = [tuple(s for s in self.keys[k] if s < 0) for k in live]
        groups = sorted(set(products))
        members = np.array([[each == group for each in products] for group in groups], complex)
        factors = np.ones((len(groups), self.nodes), complex)
        for factor, group in zip(factors, groups, strict=True):
            for symbol in group:
                factor *= self.symbols.amplitudes[symbol]
        if self.nodes == 1 or len(groups) == 1 and not groups[0]:
            members, factors = factors[:, :1].T @ members, None
        if self.size <= 16:
            stack = stack.toarray().reshape(len(live), self.size**2)
        return stack, pairs, members, factors

    def __call__(self, t, y):
        values = self.symbols.at(t)
        pattern = tuple(map(bool, values))
        if pattern not in self._plans:
            self._plans[pattern] = self._plan(values)
        stack, pairs, members, factors = self._plans[pattern]
        if not pairs:
            return np.zeros_like(y)
        weights = members * np.array([values[j] * values[k] for j, k in pairs])
        flat = y.reshape(self.size, -1)
        if self.size <= 16:
            terms = weights.dot(stack).reshape(-1, self.size).dot(flat)
        else:
            terms = weights.dot((stack @ flat).reshape(len(pairs), -1))
        if factors is None:
            return terms.reshape(y.shape)
        terms = terms.reshape(len(factors), -1, self.nodes) * factors[:, None]
        return terms.sum(0).reshape(y.shape)
