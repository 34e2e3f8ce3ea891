"""The quadratic programmes behind every step."""

import numpy as np
import pytest
from scipy import sparse

from dfo_core.sqp.quadratic import Programme, minimise, with_slacks

FREE = np.full(2, -np.inf), np.full(2, np.inf)


@pytest.mark.parametrize("sign", [1, -1])
def test_two_inequalities_that_make_an_equality_share_one_finite_multiplier(sign):
    rows = np.array([[1.0, 1.0], [sign, sign]])
    lower, upper = ([1, -np.inf], [np.inf, 1]) if sign > 0 else ([1, -1], [np.inf, np.inf])
    sides = np.array(lower, float), np.array(upper, float)
    solution = minimise(Programme(sparse.eye_array(2), np.zeros(2), sparse.csr_array(rows), *sides, *FREE))
    assert solution.s == pytest.approx([0.5, 0.5]) and solution.of_rows == pytest.approx([-0.5, 0])


@pytest.mark.parametrize("matrix", [np.array, sparse.csr_array])
def test_rows_that_contradict_each_other_are_broken_by_their_weights(matrix):
    sides = np.array([0.0, 4.0])
    programme = Programme(matrix(1e-6 * np.eye(2)), np.zeros(2), matrix([[1.0, 0], [1.0, 0]]), sides, sides, *FREE)
    assert minimise(programme) is None
    relaxed = minimise(with_slacks(programme, np.array([True, True]), np.array([1.0, 3.0])))
    assert relaxed.s[:2] == pytest.approx([3, 0], abs=1e-4)
