"""The closed form in the paper's notation and in Python integers. Slow, and meant to be read.

D'Ariano, Mosco, Perinotti and Tosini, arXiv:1705.08552, with the two limits corrected in docs/theory.md.
Gaussian integers are pairs (real, imaginary), and s = ±1 is the chirality.
"""

from collections.abc import Sequence
from math import comb

Gaussian = tuple[int, int]

ENCODING = {
    (1, 1, 1): (0, 1, 1),
    (1, -1, -1): (1, 1, 0),
    (-1, 1, -1): (1, 0, 1),
    (-1, -1, 1): (0, 0, 0),
    (-1, -1, -1): (1, 0, 0),
    (-1, 1, 1): (0, 0, 1),
    (1, -1, 1): (0, 1, 0),
    (1, 1, -1): (1, 1, 1),
}
"""The bits b₁b₂b₃ of each hop h, chosen so that A_h = ζ* · (s·i)^(b₁⊕b₂⊕b₃) · B_b₁b₂."""

B = {(0, 0): ((1, 0), (-1, 0)), (0, 1): ((1, 0), (1, 0)), (1, 0): ((0, -1), (0, 1)), (1, 1): ((0, 1), (0, 1))}


def product_rule(left: tuple[int, int], right: tuple[int, int]) -> tuple[int, tuple[int, int]]:
    """B_ab · B_cd = sign · B_cb."""
    (a, b), (c, d) = left, right
    return (-1) ** ((c ^ a) * (d ^ b)), (c, b)


def turned(value: int, quarter_turns: int) -> Gaussian:
    """value · i^quarter_turns."""
    return ((value, 0), (0, value), (-value, 0), (0, -value))[quarter_turns % 4]


def path_term(hops: Sequence[tuple[int, int, int]], s: int) -> tuple[Gaussian, tuple[int, int]]:
    """The product of the matrices along a path, first hop first, as a coefficient of (ζ*)^t · B_ab."""
    sign, turns, ab = 1, 0, ENCODING[hops[0]][:2]
    for step, (b1, b2, b3) in enumerate(ENCODING[hop] for hop in hops):
        turns += b1 ^ b2 ^ b3
        if step:
            flip, ab = product_rule((b1, b2), ab)
            sign *= flip
    return turned(sign, s * turns), ab


def D(t: int, p: int, m: int, n: int) -> int:
    return comb(m, n) * comb(t - m, p - n) if 0 <= n <= m <= t and n <= p else 0


def C(K: int, n: int) -> int:
    """The number of ways to write K as an ordered sum of n positive integers."""
    return comb(K - 1, n - 1) if K >= n > 0 else int(K == n == 0)


def f(t: int, K: int, H: int, s: int) -> Gaussian:
    """Σ (s·i)^ι(v ⊕ w) over the strings w with H ones, for any v with K ones."""
    p, m = (H, t - K) if K >= H else (t - H, K)
    return turned(sum((-1) ** n * D(t, p, m, n) for n in range(min(K, H, t - K, t - H) + 1)), s * abs(K - H))


def u(t: int, K: int, a: int, a_: int, n: int) -> int:
    """The strings with K ones, first bit a and last bit a′, that change 2n times around the circle."""
    return C(K, n + a * a_) * C(t - K, n + (1 - a) * (1 - a_))


def w(t: int, K1: int, K2: int, side: int, *, a: int, a_: int, b: int, n: int, J: int) -> int:
    """The signed count of second strings, on the ones (side 1) or the zeros (side 0) of the first."""
    r, other = int(K1 >= K2), 1 - side
    kappa = (r ^ other) * K2 + (-1) ** other * ((1 - r) * K1 - J) - (other ^ a_) * b
    eta = other * (t - 1) + (-1) ** other * (K1 - a_)
    gamma = (side ^ a) * (other ^ a_)
    return sum((-1) ** (k + gamma * b) * D(eta, kappa, n - gamma, k) for k in range(n - gamma + 1))


def c(
    t: int, K1: int, K2: int, K3: int, a: int, b: int, s: int, *, first_J: int = 0, printed_n: bool = False
) -> Gaussian:
    """c_ab(K₁, K₂, K₃) for t ≥ 1. `first_J=b` and `printed_n` restore the limits as they were printed."""
    real = imaginary = 0
    for a_ in (0, 1):
        last = min(K1 - a * a_, t - K1 - (1 - a) * (1 - a_))
        if printed_n:
            last = min(K1 - a * a_, t - K1 - 1 + a * a_) if 1 < K1 < t - 1 else int(K1 in (1, t - 1))
        for J in range(first_J, K2 + 1):
            count = sum(
                u(t, K1, a, a_, n)
                * w(t, K1, K2, 0, a=a, a_=a_, b=b, n=n, J=J)
                * w(t, K1, K2, 1, a=a, a_=a_, b=b, n=n, J=J)
                for n in range(last + 1)
            )
            re, im = f(t, abs(K1 - K2) + 2 * J, K3, s)
            real, imaginary = real + count * re, imaginary + count * im
    return real, imaginary
