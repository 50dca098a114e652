"""Jets, and the inverses that call no LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fiml.numerics.arrays import log_det_and_inverse
from fiml.numerics.elimination import general_inverse
from fiml.numerics.jets import Jet
from fiml.numerics.runtime import jax_scope


def test_jets_equal_autodiff():
    def function(xp, a, b):
        return (
            xp.sin(a) ** b / xp.sqrt(a + b)
            - xp.tanh(a * b) * xp.log10(b)
            + 2**a
            + xp.arctan(1 / b)
            + abs(xp.arctanh(-a))
        )

    point = np.array([0.6, 1.7])
    jet = function(np, *(Jet.linear(point[i : i + 1], np.eye(2)[i], 2) for i in range(2)))
    with jax_scope():
        np.testing.assert_allclose(jet.gradient[0], jax.grad(lambda x: function(jnp, *x))(point))
        np.testing.assert_allclose(jet.hessian[0], jax.hessian(lambda x: function(jnp, *x))(point))


@settings(max_examples=20)
@given(size=st.integers(1, 12), count=st.sampled_from([1, 100]), seed=st.integers(0, 1000))
def test_sweeps_equal_lapack_and_mark_what_is_not_positive_definite(size, count, seed):
    root = np.random.default_rng(seed).normal(size=(count + 1, size, size + 3))
    matrices = root @ root.swapaxes(1, 2)
    matrices[-1] *= -1
    with np.errstate(all="ignore"):
        log_det, inverted = log_det_and_inverse(matrices)
    np.testing.assert_allclose(log_det, [*np.linalg.slogdet(matrices[:-1])[1], np.nan], atol=1e-10)
    np.testing.assert_allclose(inverted[:-1], np.linalg.inv(matrices[:-1]), atol=1e-9)


def test_elimination_pivots_past_a_loop_whose_gain_is_one():
    system = np.array([[1, -1, 0.3], [-1, 1, 0.5], [0.2, 0.4, 1]])
    with jax_scope():
        np.testing.assert_allclose(general_inverse(system), np.linalg.inv(system))
        np.testing.assert_allclose(jax.jacrev(general_inverse)(system), jax.jacfwd(jnp.linalg.inv)(system), atol=1e-12)
