"""Spark MLlib and dask-glm on this machine's cores, set up for the same L2 logistic objective.

Starting the framework and loading the data into it happen off the clock.
"""

import os
import sys
import tempfile
from functools import partial

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from scipy import sparse

from bench.harness.objective import FEW_COLUMNS
from bench.harness.peers import NO_CAP
from bench.harness.solver import Fitter, Model, Solver
from bench.harness.workloads import Problem


def _as_spark_rows(X: np.ndarray | sparse.csr_matrix, y: np.ndarray) -> pa.Table:
    """Labels, and vectors as Spark stores them. Millions of Python objects would take minutes to send."""
    n_rows, is_sparse = len(y), sparse.issparse(X)
    starts = pa.array(X.indptr if is_sparse else X.shape[1] * np.arange(n_rows + 1), pa.int32())
    indices = pa.ListArray.from_arrays(starts, X.indices.astype(np.int32)) if is_sparse else None
    fields = {
        "type": np.full(n_rows, not is_sparse, np.int8),
        "size": np.full(n_rows, X.shape[1], np.int32),
        "indices": indices if is_sparse else pa.nulls(n_rows, pa.list_(pa.int32())),
        "values": pa.ListArray.from_arrays(starts, X.data if is_sparse else X.ravel()),
    }
    vectors = pa.StructArray.from_arrays(fields.values(), names=list(fields))
    return pa.table({"label": (y > 0).astype(float), "features": vectors})


def _spark(problem: Problem, cores: int) -> Fitter:
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql import SparkSession
    from pyspark.sql.types import StructType

    settings = {
        "spark.master": f"local[{cores}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "8g",
        "spark.local.dir": tempfile.mkdtemp(),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    spark = SparkSession.builder.config(map=settings).getOrCreate()
    folder = tempfile.mkdtemp()  # the harness removes it
    parquet.write_table(_as_spark_rows(problem.X, problem.y), f"{folder}/rows.parquet", row_group_size=2**14)
    schema = StructType().add("label", "double").add("features", VectorUDT())
    frame = spark.read.schema(schema).parquet(folder).repartition(cores).localCheckpoint()  # now in memory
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

    def in_place(n_rows: int) -> list[da.Array]:
        rows = -(-n_rows // cores)
        blocks = da.from_array(X[:n_rows], chunks=(rows, -1), asarray=False)
        labels = da.from_array((problem.y[:n_rows] > 0).astype(float), chunks=rows)
        return [blocks.persist(), labels.persist()]

    def fit(data: list[da.Array], tol: float | None, max_iter: int = NO_CAP) -> Model:
        settings = {"regularizer": "l2", "lamduh": 1 / problem.C, "normalize": False, "max_iter": max_iter}
        settings |= {"abstol": tol / 100, "reltol": tol} if solver == "admm" else {"tol": tol}
        with threadpool_limits(1):  # each of Dask's workers has one core
            return Model(getattr(algorithms, solver)(*data, **settings))

    fit(in_place(100), 1.0, max_iter=1)  # Numba compiles here; on all rows this could take minutes
    return partial(fit, in_place(len(problem.y)))


FRAMEWORKS = [
    Solver("spark mllib", "pyspark", _spark, usual_tol=1e-7),
    Solver("dask-glm lbfgs", "dask-glm", partial(_dask_glm, solver="lbfgs"), usual_tol=1.0),
    Solver("dask-glm admm", "dask-glm", partial(_dask_glm, solver="admm"), usual_tol=1e-3),
]
