"""Gallant (2022), "Variance-covariance from a Metropolis chain on a curved, singular manifold".

Remakes the paper's tables and figures, with the printed numbers beside ours. The models are in
`_gallant_examples.py`, and the steps that all three examples share in `_gallant_delta.py`.
"""

import functools
import warnings
from itertools import combinations_with_replacement

import _gallant_examples as examples
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _gallant_delta import (
    ESTIMATORS,
    DeltaStudy,
    complete_delta,
    paper_names,
    printed_scale,
    surface_sampling,
    warnings_as_table,
)
from _gallant_normal import curved_sd, laplace_sd
from _report import main
from arch.data import core_cpi
from scipy import stats

import riemstat as rs

# The paper gives the walk's step for the curved example alone. The other two are powers of two that
# are accepted about as often as that one.
STEPS = {"demand": 2**-7, "discount_factor": 2**-9, "curved": 2**-6}
TABLE_1 = {  # xx, xy, yy, xz, yz, zz; then the correlations xy, xz, yz
    "ec": [0.073658, 0.058105, 0.073686, 8.8e-5, 4.1e-5, 0.012574, 0.788701, 0.002893, 0.001337],
    "ic": [0.073658, 0.058105, 0.073686, 8.3e-5, 3.4e-5, 0.019536, 0.788701, 0.002194, 0.000896],
    "me": [0.073658, 0.058105, 0.073686, 9.3e-5, 3.7e-5, 0.022778, 0.788701, 0.002262, 0.000913],
    "mr": [0.073658, 0.058105, 0.073686, 0, 0, 0, 0.788701, 0, 0],
}  # fmt: skip
THETA, SIZES = ["a0", "a1", "a2"], [1e-3, 0.1, 1]
# riemstat whitens from the last column back, so this order makes the S&P 500 a coordinate by
# itself. The fit is then nearer the paper's: see `order_of_the_indices`.
RETURNS = examples.index_returns()[["NASDAQ", "S&P 500"]]


@functools.cache
def model_of(example, short):
    if example == "curved":
        return examples.curved_model(examples.curved_data(0))
    if example == "demand":
        return examples.demand_model(examples.demand_data(0))
    return discount_factor_model(short)


def discount_factor_model(short, data=RETURNS, **changes):
    """The short form has one year and a normal density, since the sieve is slow to compile."""
    smaller = {"density": rs.SNP(var=1), "nodes": 3} if short else {}
    return examples.discount_factor_model(data[-250:] if short else data, **smaller | changes)


@functools.cache
def chain_of(example, short):
    """The paper's 50,000 moves. It keeps every tenth, except in the curved example."""
    stride = 10 if short or example != "curved" else 1
    moves, reverse = 8000 if short else 50_000, example == "discount_factor"
    return surface_sampling(model_of(example, short), STEPS[example], moves, stride, reverse)


def quietly(function, *arguments):
    """For a model or a chain whose warnings the example's own part reports."""
    with warnings.catch_warnings(action="ignore", category=rs.RiemstatWarning):
        return function(*arguments)


def table_1(report):
    """The four estimators on a half sphere, and the formulas that give the printed table."""
    sigma = np.array([[1, 0.5], [0.5, 1]]) / 4
    count = 20_000 if report.short else 200_000

    def half_sphere(covariance):
        plane = np.random.default_rng(0).multivariate_normal([0, 0], covariance, count)
        plane = plane[np.hypot(*plane.T) < 1]
        return np.column_stack([plane, np.sqrt(1 - np.sum(plane**2, axis=1))])

    def entries(matrix):
        sd = np.sqrt(np.diag(matrix))
        # V_MR has no spread in z, beyond that from the intrinsic mean's sampling error.
        sd[sd < 0.01] = np.inf
        correlations = (matrix / np.outer(sd, sd))[[0, 0, 1], [1, 2, 2]]
        return [*matrix[[0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2]], *correlations]

    def mean_square(*columns):
        return entries(np.array(columns) @ np.array(columns).T / len(columns[0]))

    points, as_stated = half_sphere(sigma @ sigma), half_sphere(sigma)
    scale = rs.scale(points, manifold=rs.Sphere(2))
    x, y, z = points.T
    r = np.hypot(x, y)
    angle, chord = np.arcsin(r), 2 * np.sin(np.arcsin(r) / 2)
    checks = {
        "ec": {"with Σ of (14)": entries(np.cov(as_stated.T))},
        "me": {
            "by (17)": mean_square(x, y, z - 1 - np.abs(r * angle - chord)),
            "by (17), with α for rα": mean_square(x, y, z - 1 - np.abs(angle - chord)),
        },
        "mr": {"by plain projection": mean_square(x, y, 0 * z)},
    }
    rows = {}
    for name in ESTIMATORS:
        found = {"printed": TABLE_1[name], "here": entries(getattr(scale, name))}
        rows |= {(name.upper(), how): row for how, row in (found | checks.get(name, {})).items()}
    columns = ["xx", "xy", "yy", "xz", "yz", "zz", "corr xy", "corr xz", "corr yz"]
    table = pd.DataFrame(rows, columns).T.rename_axis(["estimator", "source"])
    report.table("table_1", table.round(5) + 0)
    kept = {"with Σ²": points, "with Σ of (14)": as_stated}
    rows = {how: [len(each), each[:, 2].mean()] for how, each in kept.items()}
    table = pd.DataFrame({"printed": [198_373, 0.91656]} | rows, ["points kept", "mean of z"])
    report.table("half_sphere", table.T, digits=4)


def delta_study(report, example, deltas, others, tables, figure, printed):
    """Report what the paper does for each example, under its numbers of `tables` and `figure`."""
    draws = chain_of(example, report.short)
    study = DeltaStudy(example, draws, deltas, [] if report.short else others)
    plot, errors = study.plot(2 if report.short else 5)
    report.figure(f"figure_{figure}", plot)
    report.table(f"{example}_midpoints", errors.rename(index="{:.3g}".format).rename_axis("Δ"))
    for number, delta in zip(tables, deltas):
        report.table(f"table_{number}", study.table(delta, correlations=example == "curved"))
    if example != "curved":
        report.table(f"table_5_{example}", study.correlations())
    for number, of in zip(tables[3:], ["sd", "covariance"]):
        report.table(f"table_{number}", study.regressions(of))
    report.table(f"{example}_traces", study.traces(), digits=4)
    report.table(f"{example}_text", study.figures_in_the_text(printed))
    return study


def demand(report):
    """Section 4.1: Tables 2 to 7, Figures 2 and 3, and the area ratios of section 3.3."""
    with warnings_as_table(report, "demand_warnings"):
        printed = [0.9, 11, 2.64, 0.30675]
        study = delta_study(report, "demand", [0.9, 3, 11], [1.5], [2, 3, 4, 6, 7], 3, printed)
        report.table("area_ratios", area_ratios(study.at(3), study.draws))
        figure_2(report, study.at(3), study.draws)


def area_ratios(scale, draws):
    """A*/A of (23), for the whole chain and for each fifth of it."""
    points, logs = np.split(np.asarray(draws), 5), np.split(draws.log_density.ravel(), 5)

    def on_fifths(center):  # these warn that they are rough, which is what they are here to show
        scales = (rs.scale(x, log_density=log, delta=1e3) for x, log in zip(points, logs))
        return [each.highest_density(center=center).area_ratio for each in scales]

    rows = {}
    for center, printed in {"mean": 2.77, "mode": 2.82}.items():
        ratio, fifths = scale.highest_density(center=center).area_ratio, quietly(on_fifths, center)
        rows[center] = [ratio, printed, min(fifths), max(fifths)]
    columns = ["here", "printed", "least of the fifths", "greatest of the fifths"]
    return pd.DataFrame(rows, columns).T.rename_axis("ellipsoid about the")


def figure_2(report, scale, draws):
    """The elasticity a2 along P11 and P22: on the manifold itself, and by the paper's fit."""
    centre, q, axes = scale.intrinsic_mean, draws.manifold.constraint, np.eye(len(scale.labels))
    at = {name: scale.labels.index(name) for name in ("μ1", "P11", "P22", "a2")}
    normals = (q(centre + 1e-6 * axes) - q(centre - 1e-6 * axes))[:, :2] / 2e-6
    chords = np.asarray(draws) - centre
    # The paper's tangent plane lacks μ1, as its MR column shows. It takes its basis from the SVD.
    basis = np.linalg.svd(np.column_stack([normals, axes[at["μ1"]]]))[0][:, 3:]
    shown = np.abs(basis[[at["P11"], at["P22"]]]).argmax(axis=1)
    # At this Δ a path is nearly its chord, whose length each projection is given.
    chart = chords @ basis
    lengths = np.linalg.norm(chart, axis=1, keepdims=True)
    chart *= np.linalg.norm(chords, axis=1, keepdims=True) / np.where(lengths > 0, lengths, 1)
    sd = np.sqrt(np.mean(chart**2, axis=0))
    tau = np.quantile(np.abs(chart / sd).max(axis=1), 0.95)
    grid = np.stack(np.meshgrid(*[np.linspace(-tau, tau, 21)] * 2), axis=-1).reshape(-1, 2)
    places = grid @ np.eye(len(sd))[shown]

    def monomials(z):
        factors = np.vstack([np.ones(len(z)), z.T])
        choices = combinations_with_replacement(range(len(factors)), 2 if report.short else 4)
        return np.transpose([factors[list(choice)].prod(axis=0) for choice in choices])

    terms = monomials(chart / sd)
    fitted = monomials(places) @ np.linalg.solve(terms.T @ terms, terms.T @ chords[:, at["a2"]])
    moves = places * sd @ basis.T
    for _ in range(4):  # Newton's method, along the normals
        moves -= q(centre + moves)[:, :2] @ np.linalg.pinv(normals)

    figure, rows = plt.figure(figsize=(10, 4.4), layout="constrained"), {}
    plane = np.column_stack([np.ones(len(grid)), grid])
    for name, a2 in {"the manifold": moves[:, at["a2"]], "the polynomial": fitted}.items():
        rows[name] = [np.ptp(a2), np.ptp(a2 - plane @ np.linalg.lstsq(plane, a2)[0])]
        ax = figure.add_subplot(1, 2, len(rows), projection="3d")
        ax.plot_surface(*np.vstack([(grid * sd[shown]).T, a2]).reshape(3, 21, 21))
        ax.set(xlabel="P11", ylabel="P22", zlim=(fitted.min(), fitted.max()), title=name)
        ax.tick_params("z", pad=8)
        ax.locator_params(nbins=4)
        ax.set_box_aspect(None, zoom=0.88)
    report.figure("figure_2", figure)
    table = pd.DataFrame(rows, ["range of a2", "range about a plane"]).T
    report.table("figure_2", table.assign(**{"chart's axes": "{} and {}".format(*shown + 1)}))


def discount_factor(report):
    """Section 4.2: Tables 8 to 12, and Figure 4."""
    with warnings_as_table(report, "discount_factor_warnings"):
        printed, tables = [1, 31, 2.85, 0.79980], [8, 9, 10, 11, 12]
        delta_study(report, "discount_factor", [2, 10, 31], [4], tables, 4, printed)


def order_of_the_indices(report):
    """The sieve is not the same when the columns are swapped. Which fit is nearer to Table 8?"""
    printed = printed_scale("discount_factor", 2)["extrinsic_mean"].dropna().drop(THETA)
    density = quietly(model_of, "discount_factor", report.short).density_fit.density
    table = printed.to_frame("printed posterior mean")
    for first, second in (RETURNS.columns[::-1], RETURNS.columns):
        fit = density.fit(RETURNS[[second, first]])
        table[f"z₁ is the {first}"] = pd.Series(fit.estimate, paper_names(fit.labels, reverse=True))
    report.table("order", table)


def mixing_of_a2(report):
    """Does the paper's sampler, at the paper's length, cross the posterior of a2?"""
    model = quietly(model_of, "discount_factor", report.short)
    walk = quietly(chain_of, "discount_factor", report.short)
    a0, a1, a2 = (walk[name][0] for name in THETA)
    printed = printed_scale("discount_factor", 31)
    mean, sd = printed["extrinsic_mean"]["a2"], printed["ec"]
    mode, laplace = model.start[-1], laplace_sd(model, SIZES)
    # What would a2 do if nothing held it, and it moved as far at each draw as in our walk?
    moves = np.diff(a2)
    free = np.random.default_rng(0).choice(moves - moves.mean(), (len(moves), 1000)).cumsum(axis=0)
    rows = {
        "printed": [sd["a1"], sd["a2"], 31],
        "our walk": [a1.std(), a2.std(), complete_delta(np.asarray(walk)).max()],
        "the posterior, by Laplace's method": [*laplace[1:], np.nan],
    }
    for share in (0.05, 0.5, 0.95):
        found = np.quantile([free.std(axis=0), complete_delta(free)], share, axis=1)
        rows[f"free random walks, {share:.0%} quantile"] = [np.nan, *found]
    table = pd.DataFrame(rows).T
    report.table(
        "mixing", table.set_axis(["sd of a1", "sd of a2", "Δ that joins all pairs"], axis=1)
    )

    figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    ax.axhspan(
        mode - 2 * laplace[2], mode + 2 * laplace[2], color="0.93", label="posterior, ± 2 sd"
    )
    ax.axhspan(mean - 2 * sd["a2"], mean + 2 * sd["a2"], color="0.8", label="printed, ± 2 sd")
    ax.plot(a2, linewidth=0.7, label="our walk")
    ax.set(xlabel="draw", ylabel="a2")
    ax.legend(loc="upper right", ncols=3)
    report.figure("mixing", figure)

    # To first order the conditions hold a0 + a2 E f² fixed, so this slope shows the units of f.
    slopes = {
        "from the printed sds and correlation": sd["corr(a0, a2)"] * sd["a0"] / sd["a2"],
        "in our walk": np.polyfit(a2, a0, 1)[0],
        "minus the mean of f²": -np.mean((model.observed.mean(axis=1) / 100) ** 2),
    }
    report.table("units", pd.Series(slopes).to_frame("slope of a0 on a2"))

    # Savage and Dickey: the odds on a2 = 0 are its posterior density there, over its prior's.
    laws = {
        "Laplace's approximation": (mode, laplace[2]),
        "the printed mean and sd": (mean, sd["a2"]),
    }
    chances = {"printed": 0.81}
    for source, law in laws.items():
        chances[f"from {source}"] = 1 / (1 + stats.norm.pdf(0, *law) / stats.norm.pdf(0))
    report.table("quadratic_form", pd.Series(chances).to_frame("probability of the quadratic form"))


def other_causes(report):
    """Change the data and the priors, and see whether the sd of a2 falls to the printed one."""
    prices = 100 * np.log(core_cpi.load()["CPILFESL"])
    months = RETURNS.index.to_period("M")
    monthly = prices.diff().to_period("M").reindex(months, method="ffill").to_numpy()
    inflation = monthly / months.value_counts()[months].to_numpy()
    dividends = np.array([1.0, 2.0]) / 252  # assumed yields, in percent a year
    changes = {
        "the indices in the other order": {"data": RETURNS.iloc[:, ::-1]},
        "with dividends, less inflation": {"data": RETURNS.sub(inflation, axis=0) + dividends},
        "prior on ρ ten times as tight": {"density_prior": {"standard_errors": 0.1}},
        "prior sd of a2 10": {"prior_sd_of_a2": 10.0},
    }
    rows = {"printed": printed_scale("discount_factor", 31)["ec"][THETA].to_numpy()}
    model = quietly(model_of, "discount_factor", report.short)
    with warnings_as_table(report, "other_causes_warnings"):
        rows["the paper's settings"] = laplace_sd(model, SIZES)
        for name, change in changes.items():
            rows[name] = laplace_sd(discount_factor_model(report.short, **change), SIZES)
        gmm = model.gmm().covariance
        rows["GMM, no prior"] = np.sqrt(np.diag(gmm))
        rows["GMM, times the prior"] = np.sqrt(
            np.diag(np.linalg.inv(np.linalg.inv(gmm) + np.eye(3)))
        )
    table = pd.DataFrame(rows, [f"sd of {name}" for name in THETA]).T
    report.table("other_causes", table)


def curved(report):
    """Section 4.3: Tables 13 to 17, and Figures 5 and 6."""
    with warnings_as_table(report, "curved_warnings"):
        printed, tables = [0.57, 15, 1.69, 0.11948], [13, 14, 15, 16, 17]
        study = delta_study(report, "curved", [0.57, 3, 15], [1.3], tables, 6, printed)
        scale = study.at(3)

    rates = {"here": study.draws.acceptance_rate[0], "printed": 37_269 / 50_000}
    report.table("curved_acceptance", pd.DataFrame(rates, ["acceptance rate"]))

    # τ again, with our standard deviations inflated as those of each printed ME column are.
    scores = np.abs(np.asarray(study.draws) - scale.intrinsic_mean) / scale.sd("ic")
    rows = {}
    for number, delta in zip(tables, study.used):
        table = printed_scale("curved", delta).dropna()
        inflation = (table["me"] / table["ic"]).to_numpy()
        rows[f"Table {number}"] = np.quantile((scores / inflation).max(axis=1), 0.95)
    report.table("curved_tau", pd.Series(rows).to_frame("τ").rename_axis("ME over IC as in"))
    report.figure("figure_5", figure_5(study.draws, model_of("curved", report.short)))


def figure_5(draws, model):
    """The surface (43), with Σ₁₁ = θ = 5, and the part of it that the posterior covers."""
    centre, root = model.density_fit.whitening
    means = centre + np.asarray(draws)[:: len(draws["θ"][0]) // 500, :2] @ root.T
    # Σ must stay positive definite, which it does within this radius.
    radius, angle = np.meshgrid(np.linspace(0, np.sqrt(7.5), 15), np.linspace(0, 2 * np.pi, 41))
    figure = plt.figure(figsize=(5.5, 4.4), layout="constrained")
    ax = figure.add_subplot(projection="3d", xlabel="μ₁", ylabel="μ₂", zlabel="Σ₂₂")
    ax.plot_wireframe(radius * np.cos(angle), radius * np.sin(angle), 15 - radius**2, linewidth=0.4)
    ax.plot(*means.T, 15 - np.sum(means**2, axis=1), ".", color="C3", markersize=2)
    ax.set_box_aspect(None, zoom=0.88)
    return figure


def root_of_sigma(report):
    """The printed sd of R12 is half of ours. Take the symmetric root of the same draws' Σ."""
    blocks = {}
    for example, delta in {"curved": 15, "demand": 11, "discount_factor": 31}.items():
        draws = quietly(chain_of, example, report.short)
        names = [name for name in draws.labels if name.startswith("R")]
        size = len(model_of(example, report.short).observed.T)
        places = dict(zip(names, zip(*np.tril_indices(size)[::-1])))  # column by column
        upper = np.zeros((draws.points.shape[1], size, size))
        for name, (row, column) in places.items():
            upper[:, row, column] = draws[name][0]
        vectors, values, _ = np.linalg.svd(upper)
        symmetric = vectors * values[:, None] @ vectors.mT
        sd = printed_scale(example, delta)["ec"]
        rows = {
            name: [sd[name], upper.std(axis=0)[at], symmetric.std(axis=0)[at]]
            for name, at in places.items()
        }
        blocks[example.replace("_", " ")] = pd.DataFrame(
            rows, ["printed", "triangular", "symmetric"]
        ).T
    report.table("roots", pd.concat(blocks, names=["example", "sd of"]))

    forms = [("(42)", "triangular"), ("(42)", "symmetric"), ("(44)", "symmetric")]
    table = pd.DataFrame({", ".join(form): curved_sd(*form) for form in forms})
    table.insert(0, "printed", printed_scale("curved", 15)["ec"])
    report.table("closed_forms", table.rename_axis("sd of"))


PARTS = [
    table_1,
    demand,
    discount_factor,
    order_of_the_indices,
    mixing_of_a2,
    other_causes,
    curved,
    root_of_sigma,
]

if __name__ == "__main__":
    main("gallant_2022", __doc__, PARTS)
