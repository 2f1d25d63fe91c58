"""`conditional_test`: whether a sample comes from some member of an exponential family."""

import os
from collections.abc import Callable

from numpy.typing import ArrayLike

from riemstat._engine.running.jobs import ExecutorLike
from riemstat._validation import Seed
from riemstat.errors import InputError
from riemstat.exact.discreteness import warn_if_discrete
from riemstat.exact.families import as_family
from riemstat.exact.fixed import FixedLike, as_fixed, takes_fixed
from riemstat.exact.result import ExactTestResult
from riemstat.exact.scheme import Options, run_test
from riemstat.exact.statistics import as_statistic
from riemstat.exact.users_law import Distribution, as_law
from riemstat.manifolds.fibres.additive import as_sample


def conditional_test(
    x: ArrayLike,
    sufficient: Callable[..., ArrayLike],
    statistic: str | Callable[..., ArrayLike],
    *,
    fixed: "FixedLike | None" = None,
    cdf: Distribution | Callable[..., ArrayLike] | None = None,
    support: Callable[..., ArrayLike] | None = None,
    log_base: Callable[..., ArrayLike] | None = None,
    replicates: int = 9999,
    sweeps: int | None = None,
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> ExactTestResult:
    """Test exactly whether `x` has the density exp(log_base(x) + θ · sufficient(x)) for some θ.

    The family must be continuous. The data are compared with other samples that have their sum of
    `sufficient`, whose law is free of θ (Diaconis, Holmes and Shahshahani, "Sampling from a
    manifold").

    With `fixed`, observation i has the density exp(log_base(xᵢ, zᵢ) + θ · sufficient(xᵢ, zᵢ)),
    where zᵢ is row i of `fixed`, and every replicate keeps those rows.

    Parameters
    ----------
    x : array_like, shape (n,) or (n, ...)
        One observation in each row.
    sufficient : callable
        Takes one observation, and returns k numbers, smooth in it and none a combination of the
        others. `x` must hold more than k numbers.
    statistic : str or callable
        As in `gamma_test`. A name needs `cdf`, and observations that are single numbers.
    fixed : array_like, Series, DataFrame or dict of columns, shape (n,) or (n, ...), optional
        Covariates or group labels, of any type, paired with `x` by position. A function that
        requires a second argument gets them there: `sufficient`, `support` and `log_base` get the
        observation's own row, and `statistic` and `cdf` get the whole.
    cdf : frozen distribution or callable, optional
        The fitted law, or its distribution function. The fit must read the data only through the
        sum of `sufficient`, as maximum likelihood does. Far tails come from the distribution's
        `logcdf` and `logsf`. With `fixed`, its parameters may have shape (n,).
    support : callable, optional
        Takes one observation, and returns numbers that are all positive, or true, if it can
        occur. By default it can wherever `sufficient` and `log_base` are finite.
    log_base : callable, optional
        Takes one observation, and returns the log of the base density; by default 0.
    replicates, sweeps, rng, executor, progress, checkpoint
        As in `gamma_test`.

    Returns
    -------
    ExactTestResult

    Warns
    -----
    InputWarning
        If the data look discrete, or a tail that Anderson-Darling needs is lost to rounding; and
        as `gamma_test` does.

    Examples
    --------
    Is the largest of these too large for a normal sample?

    >>> import riemstat as rs
    >>> x = [4.9, 5.1, 5.0, 5.2, 9.0]
    >>> rs.conditional_test(x, lambda x: [x, x**2], max, replicates=499, rng=0).pvalue < 0.01
    True

    Are the times of group "b" longer, if all are exponential with one mean?

    >>> times, group = [0.4, 1.1, 0.2, 0.7, 5.3, 8.1, 2.9, 6.6], list("aaaabbbb")
    >>> result = rs.conditional_test(
    ...     times, lambda t: t, lambda t, g: t[g == "b"].sum(), fixed=group,
    ...     support=lambda t: t > 0, replicates=499, rng=0,
    ... )
    >>> result.pvalue < 0.05
    True
    """
    sample = as_sample(x, "x", scalars=False)
    held = None if fixed is None else as_fixed(fixed, x, len(sample))
    _require_matching(
        held is not None,
        sufficient=sufficient,
        statistic=statistic,
        cdf=cdf,
        support=support,
        log_base=log_base,
    )
    family = as_family(sample, held, sufficient, support, log_base)
    chosen = as_statistic(
        statistic, sample, lambda: as_law(cdf, sample, held), is_users=True, fixed=held
    )
    warn_if_discrete(sample)
    options = Options(replicates, sweeps, rng, executor, progress, checkpoint)
    return run_test(sample, family, chosen, options, settings={"fixed": held and held.digest})


def _require_matching(has_fixed: bool, **functions: object) -> None:
    """Refuse a `fixed` that no function takes, and a function that waits for one in vain."""
    takers = [name for name, function in functions.items() if takes_fixed(function)]
    if has_fixed and not takers:
        raise InputError(
            "No function takes `fixed`, so it would be ignored. Give `sufficient` or `statistic` "
            "a second argument with no default, as in `lambda y, z: [y, y * z, y**2]`."
        )
    for name in () if has_fixed else takers:
        if not hasattr(functions[name], "__wrapped__"):  # a decorator may supply the argument
            raise InputError(
                f"`{name}` requires a second argument. Pass the covariates or labels as `fixed`."
            )
