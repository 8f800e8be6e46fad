"""ADSAGA with a head and a tail, on a log whose categories are related and whose counts are heavy-tailed."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from oracle import estimator, losses_and_slopes
from scipy import sparse
from scipy.optimize import minimize
from sklearn.base import clone

import adsaga
from adsaga import _core
from adsaga._cluster.threads import ThreadCluster
from adsaga._data.shard import Dataset
from adsaga._data.survey import Objective, survey
from adsaga._engine.costs import BETWEEN_THREADS
from adsaga._objective.certificate import Certificate
from adsaga._objective.elastic_net import ElasticNet
from adsaga._solvers.stochastic import forecast, head_choice, layout, solver
from adsaga._solvers.stochastic.head import Head, HeadPlan
from adsaga._solvers.stochastic.head_proof import HeadProof
from adsaga._solvers.stochastic.run import Phase
from adsaga._solvers.stochastic.sharing import threads_at_once
from adsaga._solvers.stochastic.step_limits import StepLimits
from adsaga._solvers.stochastic.tail import Tail, capped_steps, first_caps

N_ROWS, N_COUNTS = 20_000, 4


def make_log(n_rows=N_ROWS, n_levels=3000, is_related=True, n_classes=2):
    """Raw counts, and three chains of categories, in which each is a coarser view of the one before."""
    random = np.random.default_rng(0)
    counts = np.exp(random.normal(2, 2, (n_rows, N_COUNTS))).round()
    chances = np.arange(1, n_levels + 1) ** -1.1
    chances /= chances.sum()
    fields = []
    for _ in range(3):
        fields.append(random.choice(n_levels, n_rows, p=chances))
        for _ in range(2):
            parents = random.choice(n_levels, max(n_levels, n_rows), p=chances)
            fields.append(parents[fields[-1]] if is_related else parents[:n_rows])
    columns = np.column_stack(fields) + n_levels * np.arange(len(fields))
    starts = len(fields) * np.arange(n_rows + 1)
    levels = sparse.csr_array(
        (np.ones(columns.size), columns.ravel(), starts), (n_rows, len(fields) * n_levels)
    )
    scores = levels @ random.normal(0, 0.3, (levels.shape[1], n_classes))
    scores += np.log1p(counts) @ random.normal(0, 0.1, (N_COUNTS, n_classes))
    y = (scores - scores.mean(axis=0) + random.gumbel(size=scores.shape)).argmax(axis=1)
    return sparse.hstack([counts, levels], format="csr"), y


def problem_of(cluster, alpha, loss="log_loss"):
    return survey(cluster, Objective(loss, ElasticNet(0.0, alpha), True, True), may_centre=True)


def least_objective(X, y, alpha):
    """By SciPy's L-BFGS, on columns of about one curvature."""
    A = sparse.hstack([X, np.ones((len(y), 1))], format="csr")
    ridge = np.append(np.full(X.shape[1], alpha), 0)
    scales = (0.1 * A.multiply(A).mean(axis=0) + ridge) ** -0.5

    def value_and_gradient(scaled):
        x = scales * scaled
        losses, slopes = losses_and_slopes("log_loss", (A @ x)[:, None], y)
        return losses.mean() + ridge @ x**2 / 2, scales * (A.T @ slopes[:, 0] / len(y) + ridge * x)

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 3000, "maxcor": 20}
    return minimize(
        value_and_gradient, np.zeros(len(ridge)), jac=True, method="L-BFGS-B", options=options
    ).fun


@pytest.fixture(scope="module")
def log():
    X, y = make_log()
    return X, y, least_objective(X, y, 5 / N_ROWS)


def stochastic(**settings):
    return estimator(
        "log_loss", **{"alpha": 5 / N_ROWS, "solver": "stochastic", "random_state": 0} | settings
    )


def assert_certified(model, X, y, least):
    w, l1_ratio = np.atleast_2d(model.coef_).T, model.l1_ratio
    losses = losses_and_slopes(model.loss, X @ w + model.intercept_, y)[0]
    penalty = model.alpha * np.sum(l1_ratio * np.abs(w) + (1 - l1_ratio) * w**2 / 2)
    assert losses.mean() + penalty == pytest.approx(model.objective_, rel=1e-10)
    assert -1e-8 <= model.objective_ - least <= model.dual_gap_ + 1e-12
    assert model.dual_gap_ <= 1e-6 * model.objective_


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
def test_related_and_heavy_tailed_columns_take_few_epochs(log, n_jobs):
    model = stochastic(n_jobs=n_jobs).fit(*log[:2])
    assert_certified(model, *log)
    assert model.n_iter_ <= 14


@pytest.mark.parametrize(
    ("n_workers", "is_sorted", "delays"), [(4, True, "exponential"), (16, False, "constant")]
)
def test_so_they_do_on_many_workers(log, n_workers, is_sorted, delays):
    X, y, least = log
    order = np.argsort(y, kind="stable") if is_sorted else np.arange(len(y))
    model = adsaga.simulate(stochastic(), X[order], y[order], n_workers=n_workers, delays=delays).estimator
    assert_certified(model, X, y, least)
    assert model.n_iter_ <= 16


@pytest.mark.parametrize("seed", range(4))
def test_a_restart_at_the_optimum_ends_within_two_epochs_and_one_near_it_soon(log, seed):
    X, y, least = log
    model = stochastic(warm_start=True).set_params(random_state=seed).fit(X, y)
    from_cold = model.n_iter_
    assert model.fit(X, y).history_["epoch"][-1] <= 2.01  # a block may end a few rows late
    assert_certified(model, X, y, least)
    model.set_params(tol=1e-4, warm_start=False).fit(X, y)
    assert model.set_params(tol=1e-6, warm_start=True).fit(X, y).n_iter_ < from_cold - 1
    assert_certified(model, X, y, least)


@pytest.mark.parametrize(
    "settings",
    [
        {"l1_ratio": 1, "alpha": 2e-3},
        {"l1_ratio": 0.5, "alpha": 2e-3},
        {"bounds": (-0.2, 0.3)},
        {"fit_intercept": False},
    ],
    ids=str,
)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_kinks_bounds_and_classes_on_workers(settings, n_classes):
    X, y = make_log(3000, 500, n_classes=n_classes)
    model = stochastic(**{"alpha": 3e-3} | settings)
    least = clone(model).set_params(solver="newton", tol=1e-9).fit(X, y).objective_
    assert_certified(adsaga.simulate(model, X, y, n_workers=4).estimator, X, y, least)


@pytest.mark.parametrize(("n_counts", "n_jobs"), [(N_COUNTS, 1), (N_COUNTS, 2), (0, 1)])
def test_mapped_rows_are_renumbered_without_a_copy(n_counts, n_jobs, tmp_path, monkeypatch):
    """With the counts there is a head, and without them the mean row is deflated."""
    X, y = make_log(40_000, 300)
    X = X[:, N_COUNTS - n_counts :]
    counts, models = [], []
    advance = Phase.advance

    def count_copies(*arguments):
        """By their size, since a peak depends on what the threads happen to hold at the same moment."""
        sizes = np.array([trace.size for trace in tracemalloc.take_snapshot().traces])
        counts[-1] = max(counts[-1], np.isclose(sizes, 4 * X.nnz / n_jobs, rtol=2e-3).sum())
        return advance(*arguments)

    monkeypatch.setattr(Phase, "advance", count_copies)
    for is_mapped in (False, True):
        if is_mapped:
            np.save(tmp_path / "indices.npy", X.indices)
            X.indices = np.load(tmp_path / "indices.npy", mmap_mode="r")
            monkeypatch.setattr(adsaga._core, "MOST_COPIED_ENTRIES", 0)
        counts.append(0)
        tracemalloc.start()
        try:
            models.append(stochastic(n_jobs=n_jobs, alpha=1e-3).fit(X, y))
        finally:
            tracemalloc.stop()
    assert models[1].objective_ == pytest.approx(models[0].objective_, rel=1e-12 if n_jobs == 1 else 1e-6)
    assert counts == [n_jobs, 0]


@pytest.mark.parametrize(("n_columns", "is_copied"), [(50_000, False), (300_000, True)])
def test_large_rows_in_memory_are_copied_only_if_their_columns_outgrow_the_cache(
    n_columns, is_copied, monkeypatch
):
    X, y = make_log(40_000, 300)
    X = X.copy()
    X.resize(len(y), n_columns)
    monkeypatch.setattr(adsaga._core, "MOST_COPIED_ENTRIES", 0)
    monkeypatch.setattr("adsaga._estimators.empty_columns._MOST_KEPT", 0)
    sizes, advance = set(), Phase.advance

    def note_sizes(*arguments):
        sizes.update(trace.size for trace in tracemalloc.take_snapshot().traces)
        return advance(*arguments)

    monkeypatch.setattr(Phase, "advance", note_sizes)
    tracemalloc.start()
    try:
        stochastic(alpha=1e-3).fit(X, y)
    finally:
        tracemalloc.stop()
    assert (4 * X.nnz in sizes) == is_copied


def test_steps_that_overshoot_are_shortened(log, monkeypatch):
    monkeypatch.setattr(layout, "_OVERCORRECTION_BESIDE_HEAD", 10.0)
    setbacks, after_overshoot = [], StepLimits.after_overshoot
    monkeypatch.setattr(
        StepLimits, "after_overshoot", lambda old: setbacks.append(old) or after_overshoot(old)
    )
    X, y = make_log(5000, 1000)
    model = estimator("squared_error", alpha=1e-2, solver="stochastic", random_state=0)
    least = clone(model).set_params(solver="newton", tol=1e-9).fit(X, y).objective_
    monkeypatch.setattr(head_choice, "_MOST_CELLS", 10**2)
    monkeypatch.setattr(head_choice, "_MOST_MESSAGES", 8)
    assert_certified(adsaga.simulate(model, X, y, n_workers=8, delays="constant").estimator, X, y, least)
    assert setbacks


@pytest.mark.parametrize("is_related", [False, True])
def test_related_categories_are_told_from_independent_ones(is_related):
    X, y = make_log(is_related=is_related)
    with ThreadCluster(Dataset(X, y, np.ones(len(y))), 2, 2) as cluster:
        problem = problem_of(cluster, 1e-4)
        stiffest = np.argsort(-problem.squares[:-1])[:400]
        assert head_choice._are_related(problem, stiffest) == is_related


def test_the_head_cancels_its_gradient_in_the_gap(log):
    """Near the optimum, the same slopes uncorrected prove nothing, since the counts are unscaled."""
    X, y, least = log
    model, alpha = stochastic(tol=1e-9).fit(X, y), 5 / N_ROWS
    w = model.coef_[0].copy()
    w[:N_COUNTS] += 1e-3 / np.sqrt(X[:, :N_COUNTS].power(2).mean(axis=0))
    slopes = losses_and_slopes("log_loss", (X @ w + model.intercept_)[:, None], y)[1][:, 0]
    uncorrected = np.sum((X.T @ slopes / len(y) + alpha * w) ** 2) / (2 * alpha)
    with ThreadCluster(Dataset(X, y, np.ones(len(y))), 2, 2) as cluster:
        problem = problem_of(cluster, alpha)
        check = problem.check(problem.centred(np.append(w, model.intercept_)[:, None]))
        columns = np.append(np.sort(np.argsort(-problem.squares[:-1])[:300]), X.shape[1])
        head = Head(cluster, problem, HeadPlan(columns, N_ROWS / 4))
        head.estimate(check.key, check.x[columns])
        by_head = HeadProof(head, check.key, check.objective, 1e-6)
        by_head.propose(check.x)
        _, gap = by_head.dual_point(Certificate(), check)
    excess = check.objective - least
    assert excess <= gap < 30 * excess < uncorrected / 1000


@pytest.mark.parametrize("n_classes", [2, 3])
def test_anchors_hold_the_model_whatever_the_table(n_classes):
    X, y = make_log(2000, 100, n_classes=n_classes)
    with ThreadCluster(Dataset(X, y, np.ones(len(y))), 1, 1) as cluster:
        problem = problem_of(cluster, 1e-5)
    steps, head = capped_steps(problem, problem.squares, 1e-2), np.array([0, 1, X.shape[1]])
    tail = Tail.tiered(problem, steps, head, problem.squares > 0).deflated(1.0, 0.01)
    x, mean = np.random.default_rng(0).normal(size=(2, *problem.shape))
    sums, (direction, strengths) = tail.anchors(x, mean) - mean, tail.deflation
    model, deflated = steps[:, None] * sums, tail.columns[: len(direction)]
    model[deflated] -= np.outer(direction, strengths * (direction @ sums[deflated]))
    pulled = tail.columns[len(head) : tail.n_pulled]
    assert len(pulled) > 100
    np.testing.assert_allclose(model[pulled], x[pulled], atol=1e-8)


def test_uneven_classes_of_words_take_few_epochs():
    """A rare class has little curvature, so steps that suit the common ones would leave it behind."""
    random = np.random.default_rng(0)
    n_rows, n_words, n_classes = 4000, 6000, 30
    shares = np.arange(1, n_classes + 1) ** -2.0
    y = np.append(np.arange(n_classes), random.choice(n_classes, n_rows - n_classes, p=shares / shares.sum()))
    chances = 1 / np.arange(1, n_words + 1)
    words = random.choice(n_words, (n_rows, 50), p=chances / chances.sum())
    words[:, :8] = 100 + 20 * y[:, None] + random.integers(20, size=(n_rows, 8))
    X = sparse.csr_array((np.ones(words.size), words.ravel(), np.arange(n_rows + 1) * 50), (n_rows, n_words))
    X.sum_duplicates()
    X = sparse.csr_array(X / np.sqrt(X.power(2).sum(axis=1))[:, None])
    for fit_intercept in (True, False):
        model = stochastic(alpha=0.1 / n_rows, fit_intercept=fit_intercept).fit(X, y)
        assert model.dual_gap_ <= 1e-6 * model.objective_
        assert model.n_iter_ <= 20


def test_an_overshoot_halves_the_steps_and_good_epochs_restore_them():
    limits = StepLimits().after_overshoot()
    assert limits == StepLimits(share=0.5, n_setbacks=1)
    assert 0.5 < limits.after_descent().share < 1
    for _ in range(10):
        limits = limits.after_descent()
    assert limits == StepLimits(share=1.0, n_setbacks=1)


def test_caps_balance_the_lag_of_the_model_against_that_of_the_table():
    limits = StepLimits(cap=1.0, least_cap=0.3)
    assert limits.after_lag(100) == replace(limits, cap=0.3, effort=2)
    assert limits.after_lag(0.5) == limits
    assert limits.after_lag(1e-4).cap > 1


def test_signals_tell_progress_from_growth_and_from_a_stall():
    falling = [0.3**epoch for epoch in range(8)]
    assert forecast.contraction(falling) == pytest.approx(0.3)
    assert not forecast.has_grown(falling)
    assert not forecast.has_stalled(falling)
    assert forecast.has_grown([*falling, 1.0])
    assert forecast.has_grown([*falling, np.nan])
    assert forecast.has_stalled([1, 0.3, 0.31, 0.29, 0.3])
    assert not forecast.has_stalled(falling + falling[-1:] * 3)
    assert forecast.has_stalled(falling + falling[-1:] * 6)
    lagging = falling + [falling[-1] * 0.8**epoch for epoch in (1, 2, 3)]
    assert forecast.contraction(lagging) < forecast.recent_contraction(lagging) == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({}, 16),
        ({"n_threads": 1}, 1),
        ({"top_rate": 0.3, "chunk_share": 0.01}, 4),
        ({"top_rate": 0.05}, 7),
        ({"overhead": 0.35}, 5),
        ({"overhead": 0.7}, 2),
        ({"overhead": 0.9}, 1),
    ],
)
def test_threads_step_together_only_where_that_is_stable_and_pays(changes, count):
    usual = {"n_threads": 16, "top_rate": 0.001, "overhead": 0.01, "chunk_share": 0.25}
    assert threads_at_once(**usual | changes) == count


@pytest.mark.parametrize("size", [1, 16, 45])
@pytest.mark.parametrize("scale", [1e-60, 1.0])
def test_a_step_by_the_inverse_is_newtons(size, scale):
    """For two outputs, on columns of very different sizes."""
    random = np.random.default_rng(size)
    units = 10.0 ** random.uniform(-20, 20, size)
    roots = random.normal(size=(2, 3 * size, size)) * units
    hessians = roots.transpose(0, 2, 1) @ roots
    ridge = np.append(np.full(size - 1, 0.5), 0)
    penalty = _core.PenaltyTable(0.0, 0.5)
    x = scale * random.normal(size=(size, 2)) / np.maximum(units, 1)[:, None]
    gradient = scale * random.normal(size=(size, 2)) * units[:, None]
    active_sets = []
    for output, hessian in enumerate(hessians):
        factor = _core.CholeskyFactor(hessian, ridge, 0.0)
        active_sets.append(_core.ActiveSet(factor, np.arange(size) * 2 + output, x.shape, size))
        active_sets[-1].minimise(x, gradient, penalty, 0.0, x.copy(), x.copy())
    move = _core.InverseMetric(x.size, active_sets, penalty).moved(x, gradient, 0.25) - x
    for output, hessian in enumerate(hessians + np.diag(ridge)):
        lengths = np.sqrt(hessian.diagonal())
        pull = (gradient[:, output] + ridge * x[:, output]) / lengths
        wanted = -0.25 * np.linalg.solve(hessian / np.outer(lengths, lengths), pull)
        np.testing.assert_allclose(move[:, output] * lengths, wanted, atol=1e-5 * np.abs(wanted).max())


def test_a_refit_at_the_optimum_ends_at_once():
    X, y = make_log(40_000, 300)
    model = stochastic(alpha=1e-4, warm_start=True).fit(X[:, N_COUNTS:], y)
    assert model.n_iter_ > 5
    assert model.fit(X[:, N_COUNTS:], y).n_iter_ <= 2


@pytest.mark.parametrize("has_priorities", [False, True])
@pytest.mark.parametrize("run_length", [1, 16])
def test_a_pass_over_rows_on_disk_keeps_to_a_few_stretches_at_a_time(has_priorities, run_length):
    stretch, mixed = adsaga._core.STRETCH_ROWS, adsaga._core.MIXED_STRETCHES
    n_rows = 3 * mixed * stretch + 5
    priorities = np.ones(n_rows, np.float32) if has_priorities else None
    sampler = adsaga._core.Sampler(7, 7 + n_rows, 1, True, priorities, run_length, True)
    passes = sampler.draw(2 * n_rows).reshape(2, -1) - 7
    for rows in passes:
        np.testing.assert_array_equal(np.sort(rows), np.arange(n_rows))
        early = np.unique(rows[: mixed * stretch // 2] // stretch)
        assert mixed <= len(early) <= mixed + 1
        assert early.mean() == pytest.approx(1.5 * mixed, rel=0.2)
    assert (passes[0] != passes[1]).mean() > 0.99


@pytest.mark.parametrize(
    ("has_counts", "is_related", "has_head"),
    [(False, False, False), (True, False, True), (False, True, True)],
)
def test_threads_get_a_head_where_deflation_would_leave_stiff_directions(
    has_counts, is_related, has_head, monkeypatch
):
    monkeypatch.setattr(head_choice, "_MANY_ROWS", 0)
    X, y = make_log(40_000, is_related=is_related)
    X.data[X.indices < N_COUNTS] = np.log1p(X.data[X.indices < N_COUNTS])
    with ThreadCluster(Dataset(X[:, 0 if has_counts else N_COUNTS :], y, np.ones(len(y))), 1, 1) as cluster:
        problem = problem_of(cluster, 5e-4)
        steps = capped_steps(problem, problem.squares, first_caps(problem, problem.squares)[0])
        alone, together = (
            head_choice.choose_head(
                problem, steps, head_choice.Workers(n, n, True, BETWEEN_THREADS, None), 1.0
            )
            for n in (1, 2)
        )
    assert alone.plan is None
    assert (together.plan is not None) == has_head


@pytest.mark.parametrize("is_sorted", [False, True])
def test_only_similar_shards_may_run_far_ahead(log, is_sorted):
    X, y, least = log
    order = np.argsort(y, kind="stable") if is_sorted else np.arange(len(y))
    run = adsaga.simulate(stochastic(), X[order], y[order], n_workers=4, rates=[1, 1, 1, 20])
    assert_certified(run.estimator, X, y, least)
    *slow, fast = run.updates_by_worker
    passes_ahead = (fast - min(slow)) / run.n_updates * 4 * run.estimator.history_["epoch"][-1]
    assert passes_ahead < 0.5 if is_sorted else passes_ahead > 1.5


def test_workers_hear_of_a_flatter_head_without_starting_again(log, monkeypatch):
    told, runs, tell, start = [], [], solver.set_head_steps, Phase.__init__
    monkeypatch.setattr(solver, "_FLATTENING", 1.01)
    monkeypatch.setattr(solver, "set_head_steps", lambda *arguments: told.append(1) or tell(*arguments))
    monkeypatch.setattr(Phase, "__init__", lambda *arguments: runs.append(1) or start(*arguments))
    X, y, least = log
    assert_certified(stochastic().fit(X, y), X, y, least)
    assert told
    assert len(runs) == 1


def test_a_singular_head_steps_by_its_factor():
    """With no penalty, a column's copy leaves the factor without a coordinate, and so without an inverse."""
    random = np.random.default_rng(0)
    X = random.normal(size=(500, 4))
    X[:, 1] = X[:, 0]
    y = X @ [1, 1, -2, 0] + random.normal(size=500)
    with ThreadCluster(Dataset(X, y, np.ones(500)), 1, 1) as cluster:
        problem = survey(cluster, Objective("squared_error", ElasticNet(0, 0), True, False), may_centre=False)
        check, columns = problem.check(np.zeros((5, 1))), np.array([0, 1, 2, 4])
        head = Head(cluster, problem, HeadPlan(columns, 500))
        head.estimate(check.key, check.x[columns])
        moved = head.metric.moved(check.x[columns], check.gradient[columns])
    design = np.column_stack([X[:, :3], np.ones(500)])
    np.testing.assert_allclose(design @ moved[:, 0], design @ np.linalg.lstsq(design, y)[0], atol=1e-6)


def test_a_simulation_can_stop_while_a_straggler_owes_an_answer(log):
    X, y, _ = log
    cluster = {"n_workers": 4, "rates": [1, 1, 1, 0.2]}
    n_updates = sum(adsaga.simulate(stochastic(), X, y, **cluster).estimator.workers_["updates"])
    for last in np.linspace(n_updates / 2, n_updates, 12, dtype=int):
        model = adsaga.simulate(stochastic(), X, y, max_updates=int(last), **cluster).estimator
        assert model.objective_ - log[2] <= model.dual_gap_ + 1e-12


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_block_can_be_a_whole_shard(log):
    X, y, least = log
    model = adsaga.simulate(stochastic(block_size=N_ROWS, max_iter=3), X, y, n_workers=4).estimator
    assert model.objective_ - least <= model.dual_gap_
