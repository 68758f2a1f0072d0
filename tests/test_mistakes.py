import math

import jax.numpy as jnp
import numpy as np
import pytest
from problems import blow_up, decay, logistic, one_state, rivals

import ensemble as en
from ensemble.kernels.field import field_of

HUGE = en.grid(r=np.ones(10**5), K=np.ones(10**5), x=np.ones(10**3))
FORCED = en.Model(lambda t, y, p: jnp.sin(t) - y, {"x": 1}, {})
RESERVED = en.Model(lambda t, y, p: -p.lambda_ * y, {"x": 1}, {"lambda": 1})
CAPACITY = 5.0


def run(rate):
    return lambda: en.simulate(one_state(rate, k=1.0), t=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: en.simulate(logistic, en.grid(k=[1]), t=1), "Did you mean 'K'"),
        (lambda: logistic.replace(rr=1), "Did you mean 'r'"),
        (run(lambda x, p: -p.kk * x), "Unknown parameter 'kk'. Did you mean 'k'"),
        (lambda: en.Model(decay.rhs, {"k": 1}, {"k": 1}), "both a state and a parameter"),
        (lambda: en.grid(k=[1, np.nan]), r"k\[1\] is nan"),
        (lambda: en.grid(k=[]), "'k' is empty"),
        (lambda: en.grid(k=np.ones((2, 2))), "must be 1-D"),
        (lambda: en.sample(8, k=(1, 1)), "is empty"),
        (lambda: en.table({"a": [1, 2], "b": [1]}), "one length"),
        (lambda: decay.replace(x=-1), "nonnegative=False"),
        (lambda: en.simulate(decay, en.grid(x=[1, -1]), t=1), "'x' is negative"),
        (lambda: rivals.replace({"A[2,0]": 1}), r"shape \(2, 2\)"),
        (lambda: en.equilibria(rivals, en.grid(A=[1, 2])), "one element"),
        (run(lambda x, p: (x, x)), "length 2, but must return one for each of its 1 states"),
        (run(lambda x, p: np.exp(x)), "jnp.exp for np.exp"),
        (run(lambda x, p: np.array([x[0]])), "jnp.array"),
        (run(lambda x, p: math.exp(x[0])), "jnp.exp for math.exp"),
        (run(lambda x, p: x if x[0] > 0 else -x), "jnp.where"),
        (run(lambda x, p: x ^ 2), r"x\*\*2 for x\^2. See line \d+: .*x \^ 2"),
        (run(lambda x, p: 2.0 ^ 2), "not a power"),
        (run(lambda x, p: x(1 + x)), r"x \* \(1 \+ x\)"),
        (run(lambda x, p: p.k(1 - x)), "each product with"),
        (run(lambda x, p: exp(-x)), "Write jnp.exp"),  # noqa: F821
        (run(lambda x, p: ln(x)), "Write jnp.log"),  # noqa: F821
        (run(lambda x, p: -kk * x), "add it to params.*Did you mean 'k'"),  # noqa: F821
        (run(lambda y, p: -x), r"x = y\[0\]"),  # noqa: F821
        (lambda: en.simulate(one_state(lambda x, p: -e * x, e=1), t=1), r"write p\.e"),  # noqa: F821
        (lambda: en.simulate(RESERVED, t=1), r'write p\["lambda"\]'),
        (lambda: en.simulate(decay, t=[0, 2, 1]), "out of order"),
        (lambda: en.simulate(decay, t=[1, 3], t0=2), "before t0"),
        (lambda: en.simulate(decay, t=1, rtol=0), "rtol must be"),
        (lambda: en.simulate(decay, t=1, solver="Tsit"), "Did you mean 'Tsit5'"),
        (lambda: en.simulate(decay, {"k": [1]}, t=1), "ensemble.grid"),
        (lambda: en.simulate(logistic, HUGE, t=1), r"118\.2 TiB.*store="),
        (lambda: en.stability_map(logistic, HUGE), "TiB.*store="),
        (lambda: en.equilibria(logistic, HUGE), "TiB.*store="),
        (lambda: en.stability_map(FORCED), "depend on t.*simulate"),
        (lambda: en.equilibria(FORCED), "depend on t.*simulate"),
    ],
)
def test_a_mistake_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError, NameError), match=message):
        call()


def test_a_global_in_place_of_a_parameter_is_noticed():
    with pytest.warns(RuntimeWarning, match=r"global variable CAPACITY = 5.0.*p\.CAPACITY"):
        field_of(en.Model(_global, {"x": 1}, {"CAPACITY": 5}))


def _global(t, y, p):
    return CAPACITY - y


def test_a_caret_between_integers_is_noticed():
    def rhs(t, y, p):
        return y * (1 - y / (10 ^ 3))

    with pytest.warns(RuntimeWarning, match=r"10 \^ 3, which is not a power"):
        field_of(en.Model(rhs, {"x": 1}, {}))


def test_a_parameter_may_be_named_lambda():
    model = en.Model(lambda t, y, p: -p["lambda"] * y, {"x": 1}, {"lambda": 1})
    result = en.simulate(model, en.grid({"lambda": [1, 2]}), t=1)
    np.testing.assert_allclose(result.trajectory[:, 0], np.exp([-1, -2]), rtol=1e-6)


@pytest.mark.parametrize("stored", [False, True])
def test_the_warning_of_a_failed_run_names_its_status(stored, tmp_path):
    over, store = en.grid(x=[0.1, 1], a=[-1, 0.25, 1]), tmp_path / "runs.zarr" if stored else None
    with pytest.warns(RuntimeWarning, match="status DIVERGED: the solution blew up"):
        en.simulate(blow_up, over, t=[0, 0.5, 1, 2], store=store)
