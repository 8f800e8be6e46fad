"""Cross-validation on ranks has the folds, the scores and the choice of one machine."""

import numpy as np
import pytest
from rank_problems import assert_same_everywhere, labelled, share
from sklearn.base import clone

import adsaga.mpi
from adsaga import ADSAGAClassifierCV, ADSAGARegressorCV

pytestmark = pytest.mark.ranks(4)


@pytest.mark.parametrize(
    "estimator",
    [
        ADSAGAClassifierCV(alphas=3, alpha_min_ratio=0.01, l1_ratio=[0.5, 1], class_weight="balanced"),
        ADSAGARegressorCV(alphas=np.array([1, 0.01]), scoring="r2", n_jobs=2),
    ],
    ids=["classifier", "regressor"],
)
def test_the_search_is_that_of_one_machine(comm, estimator):
    X, y = labelled(n_classes=3)
    weights = np.arange(len(y)) % 3
    estimator = clone(estimator).set_params(cv=3, tol=1e-10)
    model = adsaga.mpi.fit(clone(estimator), *share(comm, X, y, weights))
    assert_same_everywhere(comm, model.cv_results_)
    estimator.fit(X, y, weights)
    for name in "split0_test_score", "split2_test_score", "param_alpha":
        np.testing.assert_allclose(model.cv_results_[name], estimator.cv_results_[name], atol=1e-4)
    assert model.best_index_ == estimator.best_index_
    assert model.objective_ == pytest.approx(estimator.objective_)


def test_every_rank_hears_of_a_scorer_that_needs_the_rows(comm):
    with pytest.raises(ValueError, match="only sums leave a worker"):
        adsaga.mpi.fit(ADSAGAClassifierCV(scoring="roc_auc"), *share(comm, *labelled()))
