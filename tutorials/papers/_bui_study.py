"""Section 5.2 of Bui, Pokern and Dellaportas: the posterior of (θ, μ, σ²) on simulated data."""

import functools
import time
import warnings
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _bui_algorithm import algorithm_1
from scipy import special, stats

import riemstat as rs

THETA, SIGMA2, GAP = 0.5, 1.0, 0.2
MEANS = {
    2: np.array([[1, 0.9], [0.9, 1]]),
    3: np.array([[1, 0.7, 0.9], [0.7, 1.2, 0.9], [0.9, 0.9, 1]]),
}
PRINTED_ACCEPTANCE = {10: 0.727, 50: 0.702, 100: 0.685, 200: 0.673}
PRINTED_SECONDS = {  # Table 3, by n and m
    (2, 10): 0.0596,
    (2, 50): 0.288,
    (2, 100): 0.541,
    (3, 10): 0.408,
    (3, 50): 2.08,
    (3, 100): 4.27,
}


def to_mu(matrices):
    """Return the paper's μ: the matrix logarithm in the basis (6)."""
    values, vectors = np.linalg.eigh(matrices)
    logs, n = (vectors * np.log(values)[..., None, :]) @ vectors.mT, values.shape[-1]
    below = np.sqrt(2) * logs[..., *np.tril_indices(n, -1)]
    return np.concatenate([np.diagonal(logs, axis1=-2, axis2=-1), below], axis=-1)


def from_mu(mu):
    """Return the symmetric 2 × 2 matrix with the coordinates μ."""
    return np.array([[mu[0], mu[2] / np.sqrt(2)], [mu[2] / np.sqrt(2), mu[1]]])


def parameters_of(theta, mean, sigma2):
    return np.concatenate([np.expand_dims(theta, -1), to_mu(mean), np.expand_dims(sigma2, -1)], -1)


def names_of(n):
    return ["θ", *[f"μ{at + 1}" for at in range(n * (n + 1) // 2)], "σ²"]


def draws_of(fit):
    return parameters_of(fit.draws["theta"], fit.draws["mean"], fit.draws["sigma2"])


def fit_quietly(*arguments, **options):
    """Fit with a short chain. The tables give its effective size, in place of the warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains mixed badly", rs.ConvergenceWarning)
        return rs.fit_ou(*arguments, **options)


class Run(NamedTuple):
    """Draws of shape (chains, draws, parameters), and what they took."""

    draws: np.ndarray
    acceptance: float
    steps: int
    seconds: float = np.nan

    def summary(self):
        n = 2 if self.draws.shape[2] == 5 else 3
        return rs.Draws(self.draws, np.zeros(self.draws.shape[:2])).summary().set_axis(names_of(n))


@functools.cache
def observations(n, short):
    """Return 501 matrices and their times, from a path of 10⁶ steps of equation (14)."""
    model = rs.OrnsteinUhlenbeck(rs.SPD(n), theta=THETA, mean=MEANS[n], sigma2=SIGMA2)
    times, steps = GAP * np.arange(501), 100 if short else 2000
    return model.simulate(np.eye(n), times, steps=steps, scheme="euler", rng=0)[0], times


@functools.cache
def by_riemstat(n, scheme, steps, draws, short):
    """Fit under the paper's priors; with Euler's scheme, also with its time change."""
    space, (points, times) = rs.SPD(n), observations(n, short)
    options = {"priors": rs.ou_priors(space, np.eye(n)), "chains": 1, "warmup": 20, "rng": 0}
    options |= {"scheme": scheme, "time_change": scheme == "euler"}
    began = time.process_time()
    fit = fit_quietly(space, points, times, steps=steps, draws=draws, **options)
    return Run(draws_of(fit), fit.bridge_acceptance_rate, fit.steps, time.process_time() - began)


def by_euler(steps, short, n=2):
    draws = {2: 800, 3: 100}[n] // (3 if short else 1)
    return by_riemstat(n, "euler", steps, draws, short)


def by_default(n, short):
    return by_riemstat(n, "auto", "auto", 300 if short else {2: 4000, 3: 1000}[n], short)


def reference(short):
    """Fit with the second-order scheme, and eight times the steps that it needs."""
    return by_riemstat(2, "symmetric", 8, 500 if short else 4000, short)


@functools.cache
def chain_of(steps, weight, short):
    points, pilot = observations(2, short)[0], reference(short).draws[0]
    iterations, rng = 450 if short else 1200, np.random.default_rng(0)
    return algorithm_1(points, GAP, steps, weight, pilot, iterations, rng)


def by_algorithm_1(steps, weight, short, adds_k=False):
    """The term in K is added by resampling, which shows its effect better than a second chain."""
    draws, terms_in_k, acceptance = chain_of(steps, weight, short)
    if adds_k:
        levels = (np.arange(len(draws)) + 0.5) / len(draws)
        draws = draws[np.searchsorted(np.cumsum(special.softmax(terms_in_k)), levels)]
    return Run(draws[None], acceptance, steps)


def imputed(short):
    """Return the paper's numbers m of steps between observations."""
    return [10] if short else list(PRINTED_ACCEPTANCE)


def against_reference(run, short):
    """Return how far the posterior means lie from the reference's, in its standard deviations."""
    found, right = run.summary(), reference(short).summary()
    shifts = (found["mean"] - right["mean"]) / right["sd"]
    errors = np.hypot(found["mcse"], right["mcse"]) / right["sd"]
    return {
        "mean of σ²": found.loc["σ²", "mean"],
        "shift of σ²": shifts["σ²"],
        "error of that": errors["σ²"],
        "shift of θ": shifts["θ"],
        "largest shift of μ": shifts.iloc[1:-1].abs().max(),
    }


def recovery(run, n):
    table = run.summary()[["mean", "sd", "ess_bulk"]].set_axis(["mean", "sd", "ESS"], axis=1)
    table.insert(0, "truth", parameters_of(THETA, MEANS[n], SIGMA2))
    return table


def study(report):
    """Section 5.2.1, by riemstat and by Algorithm 1 as printed."""
    short, counts = report.short, imputed(report.short)
    report.table("posterior", recovery(reference(short), 2))
    runs = {
        "riemstat": {m: by_euler(m, short) for m in counts},
        "as printed": {m: by_algorithm_1(m, "as printed", short) for m in counts},
    }
    rates = {
        m: {
            "in the paper": PRINTED_ACCEPTANCE[m],
            "Algorithm 1 as printed": runs["as printed"][m].acceptance,
            "Algorithm 1 without Γ": by_algorithm_1(m, "without Γ", short).acceptance,
            "riemstat": runs["riemstat"][m].acceptance,
        }
        for m in counts
    }
    report.table("acceptance", 100 * pd.DataFrame(rates).T.rename_axis("m"))

    default = by_default(2, short)
    rows = {("riemstat, default", default.steps): default}
    rows |= {("riemstat, Euler", m): by_euler(m, short) for m in [1, 2, 5, *counts]}
    rows |= {("Algorithm 1 as printed", m): run for m, run in runs["as printed"].items()}
    rows |= {
        ("Algorithm 1 corrected", m): by_algorithm_1(m, "without Γ", short, adds_k=True)
        for m in counts
    }
    table = pd.DataFrame({key: against_reference(run, short) for key, run in rows.items()}).T
    report.table("imputed points", table.rename_axis(["method", "m"]))
    report.figure("figure_3", plot_mixing(runs))
    report.figure("figure_4", plot_posteriors(runs, reference(short)))


def weights(report):
    """The posterior under Algorithm 1, with each of the two faults of Φ mended or not."""
    steps, rows = imputed(report.short)[-1], {}
    for weight, with_k in (("as printed", "with K"), ("without Γ", "corrected")):
        for name in (weight, with_k):
            run = by_algorithm_1(steps, weight, report.short, adds_k=name == with_k)
            rows[name] = against_reference(run, report.short)
    report.table("posterior by weight", pd.DataFrame(rows).T.rename_axis("weight"))


def plot_mixing(runs):
    figure, axes = plt.subplots(3, 5, figsize=(11, 5.6), layout="constrained")
    truth = parameters_of(THETA, MEANS[2], SIGMA2)
    for at, (name, (trace, *below)) in enumerate(zip(names_of(2), axes.T)):
        for m, run in list(runs["riemstat"].items())[:3]:
            trace.plot(run.draws[0, :150, at], linewidth=0.5, label=f"m = {m}")
        trace.axhline(truth[at], color="red", linestyle="--")
        trace.set(title=name, xlabel="iteration")
        for ax, some in zip(below, runs.values()):
            for run in list(some.values())[:3]:
                centred = run.draws[0, :, at] - run.draws[0, :, at].mean()
                products = np.correlate(centred, centred, "full")[len(centred) - 1 :]
                ax.plot(products[:31] / products[0])
            ax.set(ylim=(-0.2, 1), xlabel="lag")
    labels = "trace, riemstat", *[f"ACF, {name}" for name in runs]
    for ax, label in zip(axes[:, 0], labels):
        ax.set_ylabel(label)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def plot_posteriors(runs, right):
    figure, axes = plt.subplots(2, 5, figsize=(11, 4.6), sharex="col", layout="constrained")
    truth = parameters_of(THETA, MEANS[2], SIGMA2)
    for row, (method, some) in zip(axes, runs.items()):
        for at, ax in enumerate(row):
            values = right.draws[0, :, at]
            drawn = np.concatenate([values, *[run.draws[0, :, at] for run in some.values()]])
            grid = np.linspace(drawn.min(), drawn.max(), 200)
            ax.fill_between(grid, stats.gaussian_kde(values)(grid), color="0.85", label="reference")
            for m, run in some.items():
                density = stats.gaussian_kde(run.draws[0, :, at], 0.35)
                ax.plot(grid, density(grid), linewidth=1, label=f"m = {m}")
            ax.axvline(truth[at], color="black")
            ax.set(yticks=[], title=names_of(2)[at] * (method == "riemstat"))
        row[0].set_ylabel(method)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def figure_5(report):
    """The prior reproduction test: parameters from the prior, data from those, and a fit."""
    space, times, rng = rs.SPD(2), 0.1 * np.arange(501), np.random.default_rng(0)
    sds, kept = np.array([0.3, *[0.2**0.5] * 3, 0.3]), 19
    priors = rs.ou_priors(
        space, np.eye(2), log_theta=(0, sds[0]), log_mean=(0, sds[1]), log_sigma2=(0, sds[4])
    )
    options = {"priors": priors, "steps": 1, "draws": 3 * kept, "warmup": 10, "chains": 1}
    truths, drawn = rng.normal(0, sds, (12 if report.short else 200, 5)), []
    for log_theta, *mu, log_sigma2 in truths:
        mean = space.exp(from_mu(mu), np.eye(2))
        model = rs.OrnsteinUhlenbeck(
            space, theta=np.exp(log_theta), mean=mean, sigma2=np.exp(log_sigma2)
        )
        points = model.simulate(np.eye(2), times, steps=50, scheme="euler", rng=rng)[0]
        drawn.append(draws_of(fit_quietly(space, points, times, **options, rng=rng))[0, ::3])
    drawn = np.array(drawn)
    drawn[..., [0, 4]] = np.log(drawn[..., [0, 4]])
    ranks = np.sum(drawn < truths[:, None], axis=1)
    levels = (ranks + rng.random(ranks.shape)) / (kept + 1)
    names = ["log θ", "μ1", "μ2", "μ3", "log σ²"]
    columns = {
        "K-S p, draws against the prior": stats.kstest(drawn[:, 0] / sds, "norm", axis=0).pvalue,
        "K-S p, ranks of the truth": stats.kstest(levels, "uniform", axis=0).pvalue,
        "90% intervals that cover, %": 100 * np.mean((ranks > 0) & (ranks < kept), axis=0),
        "posterior sd / prior sd": np.sqrt(drawn.var(axis=1, ddof=1).mean(axis=0)) / sds,
    }
    report.table("prior reproduction", pd.DataFrame(columns, index=names))

    figure, axes = plt.subplots(2, 5, figsize=(11, 4.6), layout="constrained")
    shares = (np.arange(len(truths)) + 0.5) / len(truths)
    for at, (above, below) in enumerate(axes.T):
        above.plot(stats.norm.ppf(shares, 0, sds[at]), np.sort(drawn[:, 0, at]), ".", markersize=3)
        above.axline((0, 0), slope=1, color="red", linewidth=0.8)
        above.set(title=names[at], xlabel="prior")
        below.hist(ranks[:, at], np.arange(kept + 2) - 0.5)
        band = stats.binom.interval(0.95, len(truths), 1 / (kept + 1))
        below.axhspan(*band, color="0.5", alpha=0.3, linewidth=0)
        below.set(xlabel="rank of the truth")
    axes[0, 0].set_ylabel("posterior draws")
    axes[1, 0].set_ylabel("data sets")
    report.figure("figure_5", figure)


def table_3(report):
    """Section 5.2.2: 3 × 3 matrices, and the time that a fit takes."""
    rows = {key: {"printed, s an iteration": value} for key, value in PRINTED_SECONDS.items()}
    for n in MEANS:
        by_euler(1, report.short, n)  # compiles, so that the times below do not include that
        for m in imputed(report.short)[:3]:
            run = by_euler(m, report.short, n)
            rows[n, m] |= {
                "riemstat, s a draw": run.seconds / run.draws.shape[1],
                "least ESS": run.summary()["ess_bulk"].min(),
            }
    report.table("table 3", pd.DataFrame(rows).T.rename_axis(["n", "m"]))
    report.table("posterior for n = 3", recovery(by_default(3, report.short), 3))
