"""The posterior probabilities of moment models."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import Seed, as_float_array, as_generator
from riemstat.errors import ConvergenceWarning, InputError, InputWarning, _warn
from riemstat.moments.evidence import MarginalLikelihood
from riemstat.moments.model import MomentModel

if TYPE_CHECKING:
    import pandas as pd

Model = MomentModel | MarginalLikelihood


def model_probabilities(
    models: Mapping[str, Model],
    prior: Mapping[str, float] | ArrayLike | None = None,
    *,
    rng: Seed = None,
    **options: Any,
) -> "pd.DataFrame":
    """Return the posterior probability of each of several moment models of the same data.

    With Zᵢ the marginal likelihoods and πᵢ the prior odds, it is πᵢ Zᵢ / Σ πⱼ Zⱼ. Its error is the
    delta method's.

    Parameters
    ----------
    models : dict
        From a name to a `MomentModel`, or to the result of its `log_marginal_likelihood`.
    prior : dict or sequence of positive numbers, optional
        The models' prior odds. By default they are equal.
    rng : int or numpy.random.Generator, optional
    **options
        Passed to `log_marginal_likelihood`. A `checkpoint` gains ".model0", ".model1", ...

    Returns
    -------
    pandas.DataFrame
        Columns ``log_marginal_likelihood``, ``standard_error``, ``probability`` and
        ``probability_error``. Both errors are of the Monte Carlo.
    """
    import pandas as pd

    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("`models` must be a dict from names to two or more MomentModels.")
    models = _comparable(models)
    if isinstance(prior, Mapping):
        prior = [prior.get(name, np.nan) for name in models]
    odds = np.ones(len(models)) if prior is None else as_float_array(prior, "prior")
    if odds.shape != (len(models),) or not np.all((odds > 0) & np.isfinite(odds)):
        raise InputError(f"`prior` must hold a positive number for each of {list(models)}.")
    generator = as_generator(rng)
    results, path = [], options.pop("checkpoint", None)
    for at, (name, model) in enumerate(models.items()):
        if not isinstance(model, MarginalLikelihood):
            own = None if path is None else f"{os.fspath(path)}.model{at}"
            model = model.log_marginal_likelihood(rng=generator, checkpoint=own, **options)
        elif not model.converged:
            _warn(
                f"The marginal likelihood of {name!r} did not converge, so these probabilities "
                "may be wrong.",
                ConvergenceWarning,
            )
        results.append(model)
    logs, errors = np.array([(result.log_value, result.standard_error) for result in results]).T
    chances = np.exp(logs + np.log(odds) - np.logaddexp.reduce(logs + np.log(odds)))
    slopes = np.diag(chances) - np.outer(chances, chances)
    columns = {"log_marginal_likelihood": logs, "standard_error": errors, "probability": chances}
    columns["probability_error"] = np.linalg.norm(slopes * errors, axis=1)
    return pd.DataFrame(columns, index=list(models))


def _comparable(given: Mapping[str, Model]) -> dict[str, Model]:
    """Check the models. If one needs a lag, those that left `lags` open skip the first row too."""
    for name, model in given.items():
        if not isinstance(model, Model):
            raise InputError(f"models[{name!r}] is not a MomentModel or a MarginalLikelihood.")
    terms = {name: model._terms for name, model in given.items()}  # noqa: SLF001
    counts = {name: each.tilted for name, each in terms.items()}
    if any(counts.values()) and not all(counts.values()):
        raise InputError(
            "An empirical likelihood is a probability and not a density, so models with "
            "density='empirical' can be compared only with each other."
        )
    models, fewest = dict(given), min(len(model.observed) for model in given.values())
    for name, each in terms.items():
        if each.given_first_row and len(models[name].observed) == fewest + 1:
            models[name] = cast(Model, each.given_first_row())
    first = next(iter(models))
    for name, model in models.items():
        ours, theirs = model.observed, models[first].observed
        if not np.array_equal(ours, theirs):
            raise InputError(
                f"The likelihoods of {first!r} and {name!r} are of different observations (shapes "
                f"{theirs.shape} and {ours.shape}), so they cannot be compared. Give both the "
                "same data and `exogenous`, and `lags` as large as either density needs."
            )
    if len(set(counts.values())) > 1:
        _warn(
            f"The models have different numbers of moments, {counts}, and the empirical likelihood "
            "then favours the fewer even if all hold. Give each model all the moments, and "
            "subtract a free parameter from those that it does not impose.",
            InputWarning,
        )
    return models
