"""Spark MLlib and dask-glm on this machine's cores, set up for the same L2 logistic objective.

Starting the framework and loading the data into it happen off the clock.
"""

import os
import sys
from functools import partial

import numpy as np
from scipy import sparse

from bench.harness import cache
from bench.harness.objective import FEW_COLUMNS
from bench.harness.peers import NO_CAP
from bench.harness.solver import Fitter, Model, Solver
from bench.harness.workloads import Problem


def _spark(problem: Problem, cores: int) -> Fitter:
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.linalg import Vectors
    from pyspark.sql import SparkSession

    settings = {
        "spark.master": f"local[{cores}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "4g",
        "spark.local.dir": str(cache.folder("spark")),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    spark = SparkSession.builder.config(map=settings).getOrCreate()
    X = sparse.csr_matrix(problem.X)
    rows = zip(np.split(X.indices, X.indptr[1:-1]), np.split(X.data, X.indptr[1:-1]), strict=True)
    records = [
        (float(label > 0), Vectors.sparse(X.shape[1], *row))
        for label, row in zip(problem.y, rows, strict=True)
    ]
    frame = spark.createDataFrame(spark.sparkContext.parallelize(records, cores), ["label", "features"])
    # A checkpoint cuts the lineage, which would otherwise ship the rows again with every task.
    frame = frame.localCheckpoint()
    # It still scales the columns for its own use; `standardization` only says where the penalty applies.
    estimator = partial(LogisticRegression, regParam=problem.alpha, standardization=False, fitIntercept=False)
    estimator(maxIter=30).fit(frame)  # warms the JVM's compiler
    return lambda tol: Model(estimator(tol=tol, maxIter=NO_CAP).fit(frame).coefficients.toArray())


def _dask_glm(problem: Problem, cores: int, *, solver: str) -> Fitter:
    import dask
    import dask.array as da
    import sparse as pydata_sparse
    from dask_glm import algorithms
    from threadpoolctl import threadpool_limits

    dask.config.set(scheduler="threads", num_workers=cores)  # the scheduler with the least overhead
    X = problem.X
    if sparse.issparse(X):
        # Dense blocks are its fastest where they fit, and COO is five times faster than its compressed rows.
        X = X.toarray() if X.shape[1] <= FEW_COLUMNS else pydata_sparse.COO.from_scipy_sparse(X)
    rows = -(-len(problem.y) // cores)
    X = da.from_array(X, chunks=(rows, -1), asarray=False).persist()
    y = da.from_array((problem.y > 0).astype(float), chunks=rows).persist()
    solve = partial(
        getattr(algorithms, solver), X, y, regularizer="l2", lamduh=1 / problem.C, normalize=False
    )

    def fit(tol: float | None, max_iter: int = NO_CAP) -> Model:
        tolerances = {"abstol": tol / 100, "reltol": tol} if solver == "admm" else {"tol": tol}
        with threadpool_limits(1):  # each of Dask's workers has one core
            return Model(solve(max_iter=max_iter, **tolerances))

    fit(1.0, max_iter=1)  # Numba compiles here
    return fit


FRAMEWORKS = [
    Solver("spark mllib", "pyspark", _spark, usual_tol=1e-7),
    Solver("dask-glm lbfgs", "dask-glm", partial(_dask_glm, solver="lbfgs"), usual_tol=1.0),
    Solver("dask-glm admm", "dask-glm", partial(_dask_glm, solver="admm"), usual_tol=1e-3),
]
