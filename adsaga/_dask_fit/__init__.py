"""An estimator's fit on Dask: the `layout` of its input, each worker's `holding`, and the `supervisor`."""
