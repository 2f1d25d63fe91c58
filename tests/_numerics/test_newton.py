from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from riemstat._engine.compiling.cache import compiled
from riemstat._engine.xla import rewriting, single_kernel
from riemstat._numerics.newton import UNDAMPED, Damping, damped_newton


class Root(NamedTuple):
    x: Any
    step: Any
    merit: Any


def solve(x, *, f, derivative, damping, xp=jnp, **options):
    def try_step(last, step_size):
        x = last.x + step_size * last.step
        return Root(x, -f(xp, x) / derivative(x), abs(f(xp, x)))

    return damped_newton(
        try_step,
        Root(x, 0 * x, np.full(np.shape(x), np.inf)),
        is_done=lambda now: (now.iterate.merit < 1e-15) | now.failed_at_start,
        damping=damping,
        xp=xp,
        **{"most_trials": 100} | options,
    )


SQUARE = {"f": lambda xp, x: x * x - 2, "derivative": lambda x: 2 * x}
ARCTAN = {"f": lambda xp, x: xp.arctan(x), "derivative": lambda x: 1 / (1 + x * x)}
LOG = {"f": lambda xp, x: xp.log(x) - 1, "derivative": lambda x: 1 / x}
NO_ROOT = {"f": lambda xp, x: x * x + 1, "derivative": lambda x: 2 * x}


def in_numpy(x, **options):
    with np.errstate(all="ignore"):
        return solve(np.asarray(x), xp=np, **options)


@pytest.fixture(params=[compiled(solve), in_numpy], ids=["compiled", "numpy"])
def run(request):
    return request.param


def test_full_steps_give_herons_fractions(run):
    for trials, fraction in [(1, 1), (2, 3 / 2), (4, 577 / 408)]:
        end = run(1.0, **SQUARE, damping=Damping(), most_trials=trials)
        assert end.iterate.x == pytest.approx(fraction, rel=1e-15)
    end = run(1.0, **SQUARE, damping=Damping())
    assert end.iterate.x == pytest.approx(np.sqrt(2), rel=1e-15)
    assert (end.trials, end.rejections) == (6, 0)


def test_damping_reaches_a_root_that_full_steps_run_from(run):
    end = run(10.0, **ARCTAN, damping=UNDAMPED)
    assert (end.iterate.x, end.trials, end.step_size) == (10, 2, 0)
    end = run(10.0, **ARCTAN, damping=Damping())
    assert abs(end.iterate.x) < 1e-15
    assert end.rejections > 0


def test_the_step_size_shrinks_and_grows_by_the_given_factors(run):
    # From 10 the full step is -101 arctan 10, and the merit falls only within 20 of the start.
    end = run(10.0, **ARCTAN, damping=Damping(growth=3, shrinkage=0.25), most_trials=4)
    assert end.iterate.x == pytest.approx(10 - 101 * np.arctan(10) / 16)
    assert (end.step_size, end.rejections) == (3 / 16, 2)
    end = run(10.0, **ARCTAN, damping=Damping(largest_after_rejection=0.01), most_trials=2)
    assert end.step_size == 0.01


def test_a_trial_outside_the_domain_is_rejected(run):
    assert run(30.0, **LOG, damping=Damping()).iterate.x == pytest.approx(np.e, rel=1e-14)
    end = run(-1.0, **LOG, damping=Damping())
    assert end.failed_at_start
    assert end.trials == 1


def test_it_gives_up_at_the_smallest_step_size(run):
    end = run(0.7, **NO_ROOT, damping=Damping(smallest=1e-6))
    assert 1e-6 / 4 < end.step_size <= 1e-6
    assert end.iterate.merit == pytest.approx(1, abs=1e-5)


def test_the_caller_may_judge_trials_and_learn_from_rejected_ones(run):
    always = lambda trial, last: True
    end = run(10.0, **ARCTAN, damping=Damping(), most_trials=2, accepts=always)
    assert end.iterate.x == pytest.approx(10 - 101 * np.arctan(10))
    shorten = lambda trial, last: last._replace(step=-last.x)
    end = run(10.0, **ARCTAN, damping=Damping(shrinkage=1), after_rejection=shorten)
    assert (end.iterate.x, end.trials) == (0, 3)


def test_each_row_of_a_batch_has_its_own_step_size():
    starts = [0.5, 10.0, -300.0]
    together = in_numpy(starts, **ARCTAN, damping=Damping(), most_trials=4)
    for row, start in enumerate(starts):
        alone = in_numpy(start, **ARCTAN, damping=Damping(), most_trials=4)
        assert together.iterate.x[row] == pytest.approx(alone.iterate.x, rel=1e-12)
        assert together.step_size[row] == alone.step_size


def test_it_is_one_kernel_that_holds_the_function_once():
    once = ARCTAN | {"f": lambda xp, x: x, "derivative": jnp.cosh}
    jaxpr = jax.make_jaxpr(lambda x: solve(x, **once, damping=Damping()))(1.0).jaxpr
    names = [equation.primitive.name for equation in rewriting.equations(jaxpr)]
    assert names.count("cosh") == names.count("while") == 1
    assert single_kernel.gains_from_one_kernel(jaxpr)
