from fractions import Fraction

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytensor.compile import Mode
from scipy import special

from pymc_scorematch.symbolic.derivatives import Function, directional
from pymc_scorematch.symbolic.forms import ByForm
from pymc_scorematch.symbolic.program import Program, program_of
from pymc_scorematch.symbolic.shortcuts import at_many_points

X = pt.dvector("x")
SQUARE = pt.outer(X, X) + pt.diag(pt.exp(X))
GRAPHS = [
    pt.add(X, X, 2) * pt.log(pt.constant(3, dtype="int8") + X[0] ** 2),
    pt.switch(X > 0, X, 0.5).astype("float32").max() + pt.clip(X, X[0], 1),
    pt.linalg.solve_triangular(pt.linalg.cholesky(SQUARE), X, lower=True),
    pt.grad((SQUARE[1:, 0] ** 2).sum() + SQUARE[::-1][0] @ X, X) + X[1:].set(X[0]) * X.shape[0],
    SQUARE.T.sum(axis=0)[None].squeeze(0) + pt.cumsum(X),
]


@pytest.mark.parametrize("graph", GRAPHS)
def test_programs_agree_with_pytensor(graph):
    ours, theirs = Program([[X]], [graph]), pytensor.function([X], graph, mode=Mode("py", "minimum_compile"))

    @given(arrays(float, 3, elements=st.floats(-5, 5)))
    def check(x):
        np.testing.assert_allclose(ours(x)[0], theirs(x), rtol=1e-6, atol=1e-12)

    check()


@pytest.mark.parametrize("shape", [(2, 5), (3, 2, 5)])
def test_a_singular_system_has_an_undefined_solution_of_the_right_shape(shape):
    (found,) = Program([[X]], [pt.linalg.solve(pt.outer(X, X), np.ones(shape), b_ndim=2)])(np.ones(2))
    np.testing.assert_array_equal(found, np.full(shape, np.nan), strict=True)


def test_an_ill_conditioned_system_is_solved_without_a_warning():
    (found,) = Program([[X]], [pt.linalg.solve(np.ones((2, 2)) + pt.diag(X), np.ones(2))])(np.array([0, 2.0**-52]))
    np.testing.assert_allclose(found, [1, 0])


OPERATIONS = {
    "add": (2, lambda a, b: a + b),
    "subtract": (2, lambda a, b: a - b),
    "multiply": (2, lambda a, b: a * b),
    "negate": (1, lambda a: -a),
    "double": (1, lambda a: 2 * a),
    "complement": (1, lambda a: 1 - a),
    "triple": (1, lambda a: a * 3),
    "mask": (2, lambda a, b: a * (b > 0)),
    "share": (3, lambda a, b, c: a * b - 0.5 * c * a),
}


@settings(max_examples=60)
@given(st.data())
def test_sums_and_products_keep_their_values_in_any_stage(data):
    """Small whole numbers and halves leave nothing to round, so fractions give the exact answer."""
    symbols = [pt.dvector(), pt.dvector(), pt.dvector()]
    numbers = data.draw(arrays(float, (3, 2), elements=st.integers(-3, 3)))
    graphs, exact = list(symbols), [np.array([Fraction(x) for x in row]) for row in numbers]
    for name in data.draw(st.lists(st.sampled_from(list(OPERATIONS)), min_size=1, max_size=7)):
        arity, operation = OPERATIONS[name]
        chosen = [data.draw(st.integers(0, len(graphs) - 1)) for _ in range(arity)]
        graphs.append(operation(*(graphs[i] for i in chosen)))
        exact.append(operation(*(exact[i] for i in chosen)))
    found = Program([symbols[:1], symbols[1:]], graphs)(numbers[0])(*numbers[1:])
    np.testing.assert_allclose(found, np.array(exact, dtype=float), rtol=1e-13)


def test_products_that_differ_in_order_and_sign_are_worked_out_once():
    y = pt.dvector()
    s = pt.sigmoid(X)
    products = Program([[X, y]], [s * y * s, (-y * s) * -s, y * pt.sqr(s)])
    assert len(products._steps[-1]) == len(Program([[X]], [s])._steps[-1]) + 2


def test_sigmoid_and_softplus_hold_their_digits_far_out():
    x = np.array([-np.inf, -800, -700, -40, 0, 1e-20, 40, 709, 710, 1e300, np.inf])
    sigmoid, softplus = Program([[X]], [pt.sigmoid(X), pt.softplus(X)])(x)
    np.testing.assert_allclose(sigmoid, special.expit(x), rtol=1e-15)
    np.testing.assert_allclose(softplus, np.logaddexp(0, x), rtol=1e-15)


def test_a_vast_factor_still_meets_the_tiny_one_that_cancels_it():
    near_one, x = pt.exp(X) * pt.exp(1 - X), np.array([400.0, -400.0])
    np.testing.assert_allclose(Program([[X]], [pt.sqr(near_one), near_one * near_one])(x), np.exp(2))


def test_a_difference_of_equal_numbers_is_a_positive_zero():
    y = pt.dvector()
    assert (np.array(Program([[X, y]], [1 / (X - y), 1 / (y - X)])(np.ones(1), np.ones(1))) == np.inf).all()


def test_a_form_follows_its_constants_when_they_are_edited_in_place():
    known, order = ByForm(4), np.array([1, 2, 3])
    assert known.get([X], [X * pt.constant(order)], lambda: "first") == "first"
    assert known.get([y := X.type()], [y * pt.constant(order)], lambda: "second") == "first"
    order[:] = [3, 2, 1]
    assert known.get([X], [X * pt.constant(order)], lambda: "third") == "third"


# Graphs that overflow, or lose every digit, unless PyTensor rewrites them.
FRAGILE = {
    "log sigmoid": pt.log(pt.sigmoid(X)) + pt.log(1 - pt.sigmoid(X)),
    "log1p exp": pt.log(1 + pt.exp(X)),
    "log sum exp": pt.log(pt.exp(X).sum()) + pt.log(pt.exp(X) + pt.exp(2 * X[::-1])),
    "log softmax": pt.log(pt.special.softmax(X, axis=0)),
    "logistic": pt.exp(X) / (1 + pt.exp(X)),
    "log erfc": pt.log(pt.erfc(X)),
    "small": (pt.exp(X) - 1) * pt.log(1 + X**2),
}


@pytest.mark.slow
def test_stabilised_programs_agree_with_compiled_functions_at_extreme_inputs():
    graphs = list(FRAGILE.values())
    ours, theirs = program_of([X], graphs), pytensor.function([X], graphs)
    extreme = st.sampled_from([0.0, 1e-300, 1e-18, -1e-18, 40.0, -40.0, 750.0, -750.0, 1e5, -1e5])

    @settings(max_examples=80)
    @given(arrays(float, 3, elements=extreme | st.floats(-1000, 1000)))
    def check(x):
        for name, found, expected in zip(FRAGILE, ours(x), theirs(x), strict=True):
            # A sum of terms of size 1 may cancel; a product may not.
            np.testing.assert_allclose(
                found, expected, rtol=1e-9, atol=1e-300 if name == "small" else 1e-15, err_msg=name
            )

    check()


@pytest.mark.parametrize(("dtype", "size"), [("int8", 100), ("uint8", 200), ("bool", 1)])
def test_small_whole_numbers_are_widened_before_any_two_meet(dtype, size):
    small, wide = pt.vector(dtype=dtype), pt.lvector()
    program = Program([[small, wide]], [pt.add(small, small, wide), pt.mul(small, small, wide)])
    assert np.ravel(program(np.array([size], dtype), np.array([3]))).tolist() == [2 * size + 3, 3 * size**2]


def test_only_the_branch_that_is_taken_runs_in_values_derivatives_and_batches():
    theta = pt.dvector(shape=(2,))
    place = pt.cast(theta[0], "int64")
    inner = pytensor.ifelse(theta[1] > 0, pt.sqrt(theta[1]), theta[1])
    guarded = pytensor.ifelse(place < 2, theta[place] ** 3, theta[0] ** 2 * inner)
    function, points = Function([], theta, guarded), np.array([[1.5, 2], [3, -1], [3, 4]])
    slopes = [[0, 12], [-6, 9], [12, 9 / 4]]
    curvatures = [[[0, 0], [0, 12]], [[-2, 6], [6, 0]], [[4, 1.5], [1.5, -9 / 32]]]
    for point, slope, curvature in zip(points, slopes, curvatures, strict=True):
        np.testing.assert_allclose(function.jacobian([], point, np.eye(2)), [slope], rtol=1e-14)
        np.testing.assert_allclose(function.hessian_product([], point, np.ones(()), np.eye(2)), curvature, rtol=1e-14)
    np.testing.assert_allclose(at_many_points(theta, guarded, points[:1])(points), [8, -9, 18])


def test_the_gradient_of_an_ifelse_takes_only_a_shape_from_the_other_branch():
    table, place = pytensor.shared(np.ones(2)), pytensor.shared(np.int64(2))
    cost = (pytensor.ifelse(place < 2, X + table[place], 3 * X) ** 2).sum()
    np.testing.assert_allclose(program_of([X], [pt.grad(cost, X)])(np.ones(3))[0], 18)


def test_a_stage_can_be_continued_many_times():
    direction = pt.dvector()
    along = Program([[X], [direction]], [directional(X**3, X, direction)])(np.array([1.0, 2.0]))
    np.testing.assert_allclose(along(np.array([1.0, 0.0]))[0], [3, 0])
    np.testing.assert_allclose(along(np.array([0.0, 2.0]))[0], [0, 24])


@pytest.mark.slow
def test_loops_and_their_gradients_agree_with_pytensor():
    def step(item, older, last):
        return pt.tanh(item * last) + older / 2, item * older

    totals, products = pytensor.scan(step, [X], [{"initial": X[:2], "taps": [-2, -1]}, None], return_updates=False)
    outputs, x = [totals, products, pt.grad((totals * products).sum(), X)], np.linspace(-1, 2, 5)
    expected = pytensor.function([X], outputs, mode="FAST_COMPILE")(x)
    np.testing.assert_allclose(Program([[X]], outputs)(x), expected)
