"""The readable closed form against the sum over every path."""

from collections import Counter
from functools import cache
from itertools import product

import numpy as np
import pytest

from reference import paper_hops
from weylwalk_worker.exact.reference import ENCODING, B, c, path_term, product_rule


@cache
def enumerated(t, s):
    sums = Counter()
    for path in product(ENCODING, repeat=t):
        value, ab = path_term(path, s)
        x, y, z = (-sum(axis) for axis in zip(*path, strict=True))
        sums[(t + z) // 2, (t - x) // 2, (t - y) // 2, *ab] += complex(*value)
    return sums


def test_the_product_rule():
    for left, right in product(B, repeat=2):
        sign, result = product_rule(left, right)
        assert np.array_equal(np.array(B[left]) @ B[right], sign * np.array(B[result]))


@pytest.mark.parametrize(("s", "chirality"), [(1, "+"), (-1, "-")])
def test_a_path_term_is_the_product_of_the_papers_matrices(s, chirality):
    hops = paper_hops(chirality)
    for path in product(hops, repeat=3):
        value, ab = path_term(path, s)
        assert np.allclose(
            hops[path[2]] @ hops[path[1]] @ hops[path[0]],
            ((1 - s * 1j) / 4) ** 3 * complex(*value) * np.array(B[ab]),
        )


@pytest.mark.parametrize("s", [1, -1])
@pytest.mark.parametrize("t", range(1, 7))
def test_every_coefficient(t, s):
    for key in product(*[range(t + 1)] * 3, (0, 1), (0, 1)):
        assert complex(*c(t, *key, s)) == enumerated(t, s)[key], key


def test_the_two_printed_limits_are_wrong():
    assert (enumerated(2, 1)[0, 1, 0, 0, 1], c(2, 0, 1, 0, 0, 1, 1), c(2, 0, 1, 0, 0, 1, 1, first_J=1)) == (
        1j,
        (0, 1),
        (0, 0),
    )
    assert (
        enumerated(4, 1)[2, 0, 0, 0, 0],
        c(4, 2, 0, 0, 0, 0, 1),
        c(4, 2, 0, 0, 0, 0, 1, printed_n=True),
    ) == (-3, (-3, 0), (-2, 0))
