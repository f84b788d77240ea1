"""A problem shares no memory with the user, and no array object between JAX's two precisions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import mmjax as mm


def make_qp(matrix, vector):
    return mm.QP(matrix, vector, A=matrix, b=vector, upper=vector)


def make_fit(matrix, vector):
    return mm.QP.least_squares(matrix, vector, E=matrix, d=vector, lower=vector)


def make_problem(matrix, vector):
    x, price = mm.Variable("x", 2, upper=vector), mm.Parameter("price", vector)
    return mm.Problem(mm.Signomial(vector, matrix, x), [matrix @ x <= price, vector * x <= 9])


each_kind = pytest.mark.parametrize("make", [make_qp, make_fit, make_problem])


def data():
    return np.array([[2.0, 1], [1, 2]]), np.array([3.0, 4])


def numbers(problem):
    return [leaf.tolist() for leaf in jax.tree.leaves((problem, problem._form()))]


@each_kind
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.coo_array, scipy.sparse.csr_array])
def test_later_changes_to_the_inputs_change_nothing(make, convert):
    matrix, vector = data()
    problem, expected = make(matrix := convert(matrix), vector), numbers(make(matrix, vector))
    matrix *= 2
    vector *= 2
    assert numbers(problem) == expected


def test_attributes_are_copies():
    matrix, vector = data()
    qp, price = make_qp(matrix, vector), mm.Parameter("price", vector)
    sparse, x = make_qp(scipy.sparse.csr_array(matrix), vector), mm.Variable("x", 2, upper=vector)
    expected = numbers(qp), numbers(sparse)
    for array in (qp.Q, qp.A, qp.c, qp.b, qp.upper, sparse.Q.data, price.value, vector):
        array[...] = 0
    assert (numbers(qp), numbers(sparse)) == expected
    assert price.value.tolist() == x.upper.tolist() == [3, 4]


@each_kind
@pytest.mark.parametrize("order", [(True, False), (False, True)])
def test_one_problem_is_traced_in_both_precisions(make, order):
    matrix, vector = data()
    problem, traces = make(matrix, vector), []
    users = matrix, vector, getattr(problem, "c", None)
    for is_double in order:
        with jax.enable_x64(is_double):
            arrays = problem, problem._form(), None if is_double else users
            # JAX remembers a conversion for as long as some trace holds it.
            traces.append(jax.make_jaxpr(lambda arrays=arrays: jax.jit(lambda a: a)(arrays))())
            dtypes = {shape.dtype for shape in traces[-1].out_avals}
            assert dtypes == {jnp.dtype(jnp.float64 if is_double else jnp.float32)}


def test_index_arrays_serve_both_precisions():
    x, p = mm.Variable("x", 3), mm.Parameter("p", [1.0, 2, 3])
    problem = mm.Problem(mm.sqrt(p @ x) + mm.maximum(x[0] ** p[0], p.prod()), [x >= p.max()])

    def lowered(value):
        changed = problem.with_parameters({p: value})
        return changed._form(), changed._extend(value)

    traces = []
    for is_double in (True, False, True):
        with jax.enable_x64(is_double):
            traces.append(jax.make_jaxpr(lowered)(jnp.ones(3)))


def test_solving_leaves_the_users_matrix_usable():
    matrix, _ = data()

    def loss(c):
        x = mm.solve(mm.QP(matrix, c)).x
        return x @ matrix @ x

    with jax.enable_x64(False):
        trace = jax.make_jaxpr(loss)(jnp.ones(2))
        assert trace.out_avals[0].dtype == jnp.sin(matrix).dtype == jnp.float32


def test_views_are_not_pickled():
    qp = mm.QP(np.eye(100), 0)
    jax.tree.leaves((qp, qp._form()))
    assert len(pickle.dumps(qp)) < 1.5 * qp.Q.nbytes
