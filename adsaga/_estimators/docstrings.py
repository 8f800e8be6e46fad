"""The parts of their docstrings that the estimators share."""

from typing import TypeVar

_PARAMETERS = """alpha : float, default=1e-4
        The penalty's strength. scikit-learn's ``C`` is ``1 / (alpha * total weight)``.
    l1_ratio : float, default=0.0
        The penalty is ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * |w|^2 / 2)``.
    fit_intercept : bool, default=True
        The intercept is not penalised.
    penalty_factor : array of shape (n_features,), dict or None, default=None
        Multiplies each column's penalty, and is used as given; 0 leaves a column free. A dict goes by name:
        ``"city"`` covers all levels of that column, ``"city=Oslo"`` one, and a column not named has 1.
    bounds : (lower, upper) or None, default=None
        Limits for the coefficients. Each is a number, one for each column, a dict by name, or None.
    standardize : bool, default=False
        Penalise each coefficient times its column's standard deviation. ``coef_`` stays in the units of X.
    categorical_features : "auto", "from_dtype" or list of str, default="auto"
        The columns of a data frame to one-hot encode. "auto" takes those that hold text, as strings or
        categories, and "from_dtype" takes categories of numbers too.
    tol : float, default=1e-6
        Stop when ``dual_gap_ <= tol * objective_``. If rounding prevents that, a ``ConvergenceWarning`` says
        why. Below 1e-10, as with 0, the fit goes as far as rounding allows, and does not warn.
    max_iter : int, default=1000
        The most epochs. Reaching it gives a ``ConvergenceWarning`` that states the gap.
    n_jobs : int or None, default=None
        Asynchronous workers on threads, each on its own rows. None is 1, and -1 is one for each core.
    warm_start : bool, default=False
        Start from the previous fit's coefficients.
    random_state : int, RandomState, Generator or None, default=0
        One worker and one seed give the same bits.
    verbose : int, default=0
        If positive, draw a progress bar on standard error. From 2 on, also print each choice of solver.
    solver : "auto", "stochastic" or "newton", default="auto"
        "stochastic" is ADSAGA itself, and never takes a full step. "newton" takes only full proximal Newton
        steps. "auto" uses whichever should be faster, in turn.
    algorithm : str, default="adsaga"
        Or "adsaga_vanilla", "saga", "asaga", "iag", "sgd", "minibatch_saga" or "minibatch_sgd".
    step_size : "auto", "theory" or float, default="auto"
        With anything but "auto" the algorithm is exactly the paper's: no preconditioner, uniform draws
        with replacement, one row a message unless `block_size` is set, and a start from zero.
    block_size : "auto" or int, default="auto"
        Rows in a message.
    preconditioner : "auto" or None, default="auto"
        None turns it off.
    acceleration : None, "catalyst" or "adaptreg", default=None
        An outer loop, for fits without the preconditioner; with it, a warning."""

_ATTRIBUTES = """objective_ : float
        The objective at the returned model.
    dual_gap_ : float
        An upper bound on ``objective_`` less the optimum. With ``alpha=0`` it is only an estimate.
    n_iter_ : int
        Epochs, rounded up: table entries renewed over the number of rows, plus one for each full step.
    epochs_by_solver_ : dict
        How many of the epochs were "stochastic", and how many "newton". A solver that did none is left out.
    history_ : dict of lists
        ``epoch``, ``seconds``, ``objective`` and ``gap`` at each check.
    workers_ : dict of lists
        For each ``worker``: its ``rows``, ``updates``, their ``rate`` a second, and their mean ``staleness``.
    lost_workers_ : list of dicts
        The workers that a fit under MPI went on without.
    n_features_in_ : int
        The number of columns of X, before any is encoded.
    feature_names_in_ : ndarray of str
        Only if X had column names.
    coef_names_ : ndarray of str
        A name for each coefficient, such as ``"city=Oslo"``. Only if X had column names or was encoded."""


_Estimator = TypeVar("_Estimator")


def documented(estimator_type: type[_Estimator]) -> type[_Estimator]:
    """Fill in the parts of the docstring that both estimators share."""
    template = estimator_type.__doc__ or ""
    parts = {"parameters": _PARAMETERS, "attributes": _ATTRIBUTES}
    if "\n    {parameters}" not in template:  # Python 3.13 strips docstrings of their indentation
        parts = {name: text.replace("\n    ", "\n") for name, text in parts.items()}
    estimator_type.__doc__ = template.format(**parts)
    return estimator_type
