"""A model's orders as tables, so that one compilation of a kernel serves every model.

A *tape* of instructions ``node[target] = node[add] + node[left] * node[right]`` runs the Levinson
recursion and multiplies the factors out. Node 0 is zero and nodes 1 to r are the partial
autocorrelations, negated for AR, so that every polynomial reads ``1 + Σ node L^lag``. Running the
tape backward gives the Jacobian.

The maps of the pre-sample (`ops.presample`) need θ₀ only. They have a longer tape, and are
written as *bands*: ``image[target + i] += node * presample[source + i]`` for i below ``count``.
The image holds the pre-sample values, then the whitened pre-sample, whose last entries are the
pre-sample errors.
"""

import math
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..clock import Clock
from ..likelihood import Layout
from ..structure import Factor
from ..waves import basis, wave_count

# The (node, lag) of each term of a polynomial.
_Polynomial = list[tuple[int, int]]


class Plan(NamedTuple):
    """Sizes, and arrays of records. The sizes that `Layout` and `Structure` have are theirs.

    Attributes:
        ar_size: the number of AR coefficients, which come first.
        nodes: the number of nodes on ``tape``. On ``start_tape`` the next node is one, and those
            after it are each ``1 / sqrt(1 + θₖ²)``.
        ar, ma: the multiplied-out terms, longest lag first.
        coefficients: the node of each coefficient of each factor.
        pairs: the pairs of AR factors; their powers bring them to a common period.
        seasons, basis: each season's ``waves`` start at amplitude ``first``, and their rows of
            ``slots`` values at that ``entry`` of the basis.
        angles: each harmonic's frequency, in radians a time.
    """

    size: int
    error_paths: int
    ar_size: int
    ar_span: int
    ma_span: int
    difference_span: int
    mean_column: int
    variance_column: int
    offset: float
    stationary: bool
    nodes: int
    tape: NDArray
    start_tape: NDArray
    ar: NDArray
    ma: NDArray
    differences: NDArray
    ar_factors: NDArray
    ma_factors: NDArray
    coefficients: NDArray
    pairs: NDArray
    bands: NDArray
    clock: Clock
    seasons: NDArray
    basis: NDArray
    angles: NDArray


def records(names: str, rows: list[tuple[int, ...]]) -> NDArray:
    """An array of records with int64 fields of these names."""
    return np.array(rows, dtype=[(name, np.int64) for name in names.split()])


class _Tape:
    def __init__(self, inputs: int) -> None:
        self.nodes = inputs
        self.rows: list[tuple[int, ...]] = []

    def emit(self, add: int, left: int, right: int) -> int:
        self.rows.append((self.nodes, add, left, right))
        self.nodes += 1
        return self.nodes - 1

    def levinson(self, factor: Factor) -> list[_Polynomial]:
        """The factor's polynomials of each order from 0 up, without their leading one."""
        orders: list[list[int]] = [[]]
        for last in range(factor.start + 1, factor.start + factor.order + 1):
            pairs = zip(orders[-1], orders[-1][::-1], strict=True)
            orders.append([*(self.emit(a, last, b) for a, b in pairs), last])
        return [[(node, k * factor.period) for k, node in enumerate(own, 1)] for own in orders]

    def cross(self, first: _Polynomial, second: _Polynomial) -> _Polynomial:
        return [(self.emit(0, a, b), i + j) for a, i in first for b, j in second]


def _bands(
    tape: _Tape, one: int, orders: dict[Factor, list[_Polynomial]], ar: _Polynomial, ma: _Polynomial
) -> list[tuple[int, ...]]:
    """The stationary law's maps: `ops.presample.leads`, and the head of `ops.presample.whiten`."""
    p, q = (max((lag for _, lag in side), default=0) for side in (ar, ma))
    bands: list[tuple[int, ...]] = [(0, q - lag, p, node) for node, lag in [(one, 0), *ma]]
    bands += [(2 * p, p - lag, q, node) for node, lag in [(one, 0), *ar]]
    factors, row = [factor for factor in orders if factor.kind == "ar"], p
    for factor in factors:
        others = [(one, 0)]  # as (node, offset into the pre-sample)
        for other in (other for other in factors if other != factor):
            span, terms = other.order * other.period, [(one, 0), *orders[other][-1]]
            forward = other.start < factor.start
            others = tape.cross(others, [(n, span - lag if forward else lag) for n, lag in terms])
        scale = one
        for k in reversed(range(factor.order)):
            scale, at = tape.emit(0, scale, one + 1 + factor.start + k), k * factor.period
            own = tape.cross(
                [(scale, at)], [(n, -lag) for n, lag in [(one, 0), *orders[factor][k]]]
            )
            bands += [(row + at, i, factor.period, n) for n, i in tape.cross(own, others)]
        row += factor.order * factor.period
    return bands


@cache
def plan_of(layout: Layout) -> Plan:
    structure = layout.structure
    p, q, tape = structure.ar_span, structure.ma_span, _Tape(structure.size + 1)
    orders = {factor: tape.levinson(factor) for factor in structure.factors}
    terms: dict[str, _Polynomial] = {"ar": [], "ma": []}
    for factor, own in orders.items():
        terms[factor.kind] += own[-1] + tape.cross(own[-1], terms[factor.kind])
    timed, one = len(tape.rows), tape.nodes
    tape.nodes += 1 + structure.size
    if layout.stationary:
        bands = _bands(tape, one, orders, terms["ar"], terms["ma"])
    else:
        bands = [(0, 0, p, one), (p, 0, p + q, one)]
    ar, ma = ([f for f in structure.factors if f.kind == kind] for kind in terms)
    pairs = []
    for (i, first), (j, second) in combinations(enumerate(ar), 2):
        common = math.gcd(first.period, second.period)
        pairs.append((i, j, second.period // common, first.period // common, common))
    seasons, bases = [], np.zeros(0)
    for s, season in enumerate(layout.seasons):
        seasons.append((wave_count(layout.seasons[:s]), *basis(season).shape, len(bases)))
        bases = np.append(bases, basis(season))
    return Plan(
        size=structure.size,
        error_paths=layout.error_paths,
        ar_size=sum(factor.order for factor in ar),
        ar_span=p,
        ma_span=q,
        difference_span=structure.difference_span,
        mean_column=layout.mean_column,
        variance_column=layout.variance_column,
        offset=float(layout.offset),
        stationary=layout.stationary,
        nodes=one,
        tape=records("target add left right", tape.rows[:timed]),
        start_tape=records("target add left right", tape.rows),
        # The shortest lag comes last, so that a recursion waits on one multiplication only.
        ar=records("node lag", sorted(terms["ar"], key=lambda term: -term[1])),
        ma=records("node lag", sorted(terms["ma"], key=lambda term: -term[1])),
        differences=records("lag weight", list(structure.difference_terms)),
        ar_factors=records("period order start", [factor[1:] for factor in ar]),
        ma_factors=records("period order start", [factor[1:] for factor in ma]),
        coefficients=np.array([node for own in orders.values() for node, _ in own[-1]], np.int64),
        pairs=records("first second first_power second_power phases", list(pairs)),
        bands=records("target source count node", bands),
        clock=layout.clock,
        seasons=records("first waves slots entry", list(seasons)),
        basis=bases,
        angles=np.array(
            [math.tau * k / own.period for own in layout.seasons for k in own.harmonics]
        ),
    )
