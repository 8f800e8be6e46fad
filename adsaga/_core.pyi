from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adsaga._types import Floats, Indices

INSTRUCTION_SET: str
LANES: int

class Sampler:
    start: int
    stop: int
    def __init__(
        self,
        start: int,
        stop: int,
        seed: int,
        reshuffles: bool,
        priorities: NDArray[np.float32] | None = None,
        run_length: int = 1,
        is_on_disk: bool = False,
    ) -> None: ...
    def draw(self, count: int) -> Indices: ...

def draw_by_importance(
    importance: Floats, norms: Floats, floor: float, n_wanted: float, offset: float
) -> tuple[Indices, Floats]: ...

class Matrix:
    centre_array: Floats | None
    n_rows: int
    n_columns: int
    n_entries: int
    longest_row: int
    is_sparse: bool
    is_narrow: bool
    is_mapped: bool
    is_on_disk: bool
    arrays: tuple[Any, Any, Any]
    def __init__(
        self,
        values: np.ndarray | tuple[np.ndarray, np.ndarray],
        n_columns: int,
        columns: np.ndarray | None = None,
        starts: np.ndarray | None = None,
    ) -> None: ...
    def centre(self, centres: Floats | None) -> None: ...

def scan_sparse(matrix: Matrix, start: int, stop: int, weights: Floats, tally: Floats) -> bool: ...
def moments_of_tally(tally: Floats) -> Floats: ...
def scan_dense(
    matrix: Matrix, start: int, stop: int, weights: Floats, totals: Floats, squares: Floats
) -> None: ...
def pack_rows(
    matrix: Matrix, start: int, stop: int, values: Floats, columns: np.ndarray, starts: np.ndarray
) -> bool: ...
def squared_row_norms(matrix: Matrix, start: int, stop: int, scales: Floats, out: Floats) -> None: ...
def multiply(matrix: Matrix, bias: float, rows: Indices, x: Floats, margins: Floats) -> None: ...
def accumulate(matrix: Matrix, bias: float, rows: Indices, scales: Floats, out: Floats) -> None: ...
def add_hessian_product(
    matrix: Matrix, bias: float, rows: Indices, curvatures: Floats, is_coupled: bool, x: Floats, out: Floats
) -> None: ...
def add_column_squares(matrix: Matrix, bias: float, rows: Indices, scales: Floats, out: Floats) -> None: ...
def gather(
    matrix: Matrix, rows: Indices, scales: Floats, positions: np.ndarray, block: np.ndarray
) -> None: ...
def note_neighbours(matrix: Matrix, start: int, stop: int, nearest: np.ndarray) -> bool: ...
def add_level_sums(
    matrix: Matrix, rows: Indices, weights: Floats, positions: np.ndarray, sums: Floats
) -> None: ...
def add_half_gram(
    matrix: Matrix, rows: Indices, weights: Floats, positions: np.ndarray, half: Floats
) -> None: ...

class LossKernel:
    width: int
    def __init__(self, width: int = 1) -> None: ...

class HuberKernel(LossKernel):
    def __init__(self, epsilon: float) -> None: ...

class SquaredHingeKernel(LossKernel): ...
class LogisticKernel(LossKernel): ...
class MultinomialKernel(LossKernel): ...

class BinomialKernel(LossKernel):
    def __init__(self, theta: float = 0) -> None: ...

class TweedieKernel(LossKernel):
    def __init__(self, power: float) -> None: ...
    def margins(self, slopes: Floats, targets: Floats) -> Floats: ...
    def losses_and_curvatures(self, margins: Floats, targets: Floats) -> Floats: ...

def make_feasible(loss: LossKernel, targets: Floats, slopes: Floats) -> None: ...
def duality_terms(loss: LossKernel, margins: Floats, targets: Floats, slopes: Floats) -> Floats: ...
def evaluate_losses(
    loss: LossKernel, margins: Floats, targets: Floats, weights: Floats, slopes: Floats
) -> float: ...

class Table:
    matrix: Matrix
    loss: LossKernel
    width: int
    def __init__(
        self,
        matrix: Matrix,
        loss: LossKernel,
        bias: float,
        targets: Floats,
        weights: Floats,
        entries: Floats,
        offset: Floats | None = None,
    ) -> None: ...
    def evaluate(
        self,
        start: int,
        stop: int,
        x: Floats,
        margins: Floats,
        slopes: Floats,
        gradient: Floats | None = None,
    ) -> float: ...

class Worker:
    size: int
    block: int
    n_drawn: int
    message: Floats
    def receive(self, state: Floats) -> None: ...
    def compute(self) -> int: ...
    def begin_next(self, share: float) -> None: ...
    def flush(self) -> None: ...

class BlockWorker(Worker):
    def __init__(self, table: Table, sampler: Sampler, block: int, remembers: bool, shares: bool) -> None: ...

def sort_into_tiers(
    steps: Floats, squares: Floats, densities: Floats, curvature: float, is_listed: np.ndarray
) -> tuple[np.ndarray, Indices, Floats]: ...
def pack_changes(values: Floats, agreed: Floats) -> np.ndarray: ...
def add_changes(packed: np.ndarray, values: Floats, agreed: Floats, tally: Floats) -> None: ...
def serve_changes(packed: np.ndarray, totals: Floats, rows: np.ndarray, agreed: Floats) -> np.ndarray: ...

PLACES_IN_CHUNK: int

class Sums:
    renumbers: bool
    by_place: Floats
    def __init__(
        self,
        steps: Floats,
        by_row: Floats | None,
        columns: np.ndarray,
        n_head: int,
        width: int,
        renumbers: bool,
        deflation: tuple[Floats, Floats] | None = None,
        n_private: int = 0,
        n_copies: int = 0,
        is_held: bool = True,
    ) -> None: ...
    def add(self, by_column: Floats) -> None: ...
    def by_column(self) -> Floats: ...
    def set_head_steps(self, steps: Floats) -> None: ...

class PrivateSums:
    def __init__(
        self, shared: Sums, schedule: np.ndarray, pace: float, phase: float, n_prompt: int
    ) -> None: ...

class LocalStepWorker(Worker):
    sums: Sums
    def __init__(
        self,
        table: Table,
        start: int,
        stop: int,
        seed: int,
        block: int,
        n_rows_in_all: int,
        threshold: float,
        sums: Sums,
        has_copy: bool,
        by_column: bool = False,
        run_length: int = 1,
        private: PrivateSums | None = None,
    ) -> None: ...

class TermWorker(Worker):
    def __init__(
        self,
        evaluate: Callable[[Indices, Floats, Floats], None],
        size: int,
        table: Floats | None,
        sampler: Sampler,
        block: int,
        shares: bool,
    ) -> None: ...

class Metric:
    def moved(self, x: Floats, direction: Floats, step: float = 1.0) -> Floats: ...

class DiagonalMetric(Metric):
    def __init__(
        self,
        size: int,
        n_penalised: int,
        l1: float,
        l2: float,
        scales: Floats | None = None,
        by_row: Floats | None = None,
    ) -> None: ...
    def tether(self, anchor: Floats, pull: float) -> None: ...

class PenaltyTable:
    l1: float
    l2: float
    rows: Any
    def __init__(self, l1: float, l2: float, rows: Floats | None = None) -> None: ...
    def value(self, x: Floats) -> float: ...
    def fenchel_gap(
        self, x: Floats, correlations: Floats, lengths: Floats, noise: float
    ) -> tuple[float, float]: ...

class NewtonMetric(Metric):
    def __init__(self, size: int, active_sets: list[ActiveSet], penalty: PenaltyTable) -> None: ...

class InverseMetric(Metric):
    def __init__(self, size: int, active_sets: list[ActiveSet], penalty: PenaltyTable) -> None: ...

class PooledMetric(Metric):
    metric: Metric
    def __init__(self, size: int, count: int) -> None: ...

class Factor:
    has_all_coordinates: bool
    least_pivot: float

class CholeskyFactor(Factor):
    def __init__(self, gram: Floats, ridge: Floats, jitter: float) -> None: ...

class OrthogonalFactor(Factor):
    def __init__(self, columns: Floats, dependence: float) -> None: ...

class ActiveSet:
    factor: Factor
    def __init__(self, factor: Factor, places: Indices, shape: tuple[int, int], rank: int) -> None: ...
    def minimise(
        self, x: Floats, gradient: Floats, penalty: PenaltyTable, noise: float, target: Floats, move: Floats
    ) -> float: ...

class Extrapolator:
    def __init__(self, lengths: Floats) -> None: ...
    def add(self, alpha: float, x: Floats, gradient: Floats) -> None: ...

class GroupTable:
    l1: float
    l2: float
    def __init__(
        self,
        l1: float,
        l2: float,
        members: Indices,
        starts: Indices,
        weights: Floats,
        thresholds: Floats,
        free: Indices,
    ) -> None: ...
    def norms(self, x: Floats, is_dual: bool = False) -> Floats: ...
    def value(self, x: Floats) -> float: ...
    def fenchel_gap(
        self, x: Floats, correlations: Floats, lengths: Floats, noise: float
    ) -> tuple[float, float]: ...

class PathSteps: ...

class ActiveSetSteps(PathSteps):
    def __init__(
        self, active_set: ActiveSet, floors: Floats, penalty: PenaltyTable, noise: float
    ) -> None: ...

class GroupDescent(PathSteps):
    start: Any
    linear: Any
    change: Floats
    most_sweeps: int
    def __init__(
        self,
        table: GroupTable,
        matrix: Floats,
        is_root: bool,
        floors: Floats,
        places: Indices,
        starts: Indices,
        weights: Floats,
        free: Indices,
        free_inverse: Floats,
        responses: Floats,
        most_sweeps: int,
    ) -> None: ...
    def descend(
        self, x: Floats, gradient: Floats, l1: float, l2: float, tol: float, wanted_gap: float
    ) -> bool: ...
    def finish(self, x: Floats, gradient: Floats, target: Floats, move: Floats) -> float: ...

class Tracker:
    def __init__(
        self,
        table: Table,
        steps: PathSteps,
        extrapolator: Extrapolator | None,
        iterate: Any,
        tol: float,
        slowest: float,
        spare_steps: float,
    ) -> None: ...
    def model(self) -> Floats: ...
    def solve(
        self,
        alphas: Floats,
        start: int,
        stop: int,
        most_in_use: float,
        models: Floats,
        moves: Floats,
        records: Floats,
    ) -> tuple[int, int]: ...

def add_duals(
    table: Table,
    start: int,
    stop: int,
    curvature: Floats,
    models: Floats,
    moves: Floats,
    correlations: Floats,
    sums: Floats,
    kept: Floats | None = None,
) -> None: ...
def take_columns(matrix: Matrix, columns: Indices, most_entries: int) -> Matrix: ...
def take_dense(matrix: Matrix, columns: Indices, scales: Floats, out: np.ndarray) -> None: ...
def add_triangle(block: np.ndarray, of_rows: bool, scale: float, half: Floats) -> None: ...
def fold(square: Floats) -> None: ...
def weighted_squares(weights: Floats, values: Floats) -> float: ...
def add_half_kronecker_gram(
    matrix: Matrix, rows: Indices, scales: Floats, positions: np.ndarray, half: Floats
) -> None: ...

class Ledger:
    n_workers: int
    n_updates: int
    n_rows: int
    updates: NDArray[np.int64]
    total_staleness: NDArray[np.int64]
    def __init__(self, n_workers: int) -> None: ...
    def tell_rates(self, message_rates: ArrayLike) -> None: ...
    def limit_lead(self, pass_lengths: Indices, lead: float) -> None: ...
    def must_rest(self, j: int) -> bool: ...
    def spread(self) -> float: ...

class Server:
    ledger: Ledger
    size: int
    synchronous: bool
    replies_first: bool
    state: Floats
    mean: Floats
    def take(self, j: int, message: Floats, n_rows: int) -> bool: ...
    def reply(self, j: int) -> Floats: ...
    def model(self) -> Floats: ...

class TableAges:
    def __init__(self, pass_lengths: Indices, x: Floats, is_empty: bool) -> None: ...

class GradientServer(Server):
    metric: Metric
    step: float
    def __init__(
        self,
        ledger: Ledger,
        size: int,
        n_rows: int,
        weights: Floats,
        metric: Metric | None,
        step: float,
        synchronous: bool = False,
        replies_first: bool = False,
    ) -> None: ...
    ages: TableAges | None
    def table_mean(self) -> Floats: ...
    def begin_at(self, x: Floats | None = None, mean: Floats | None = None) -> None: ...
    def passes_under_way(self) -> tuple[Floats, Indices]: ...
    def defer_mean(self, pass_lengths: Indices) -> None: ...

class AdsagaServer(GradientServer):
    momenta: Floats

class SagaServer(GradientServer): ...
class IagServer(GradientServer): ...
class SgdServer(GradientServer): ...
class CopyServer(GradientServer): ...

class LazyWorker(Worker):
    def __init__(
        self,
        table: Table,
        sampler: Sampler,
        block: int,
        step: float,
        l1: float,
        l2: float,
        emphasis: float,
        remembers: bool,
        delayed: bool,
    ) -> None: ...

class TailServer:
    lag: float
    sums: Sums
    def __init__(
        self, n_rows: int, l1: float, l2: float, sums: Sums, n_pulled: int, pulls_per_epoch: float
    ) -> None: ...
    def shift(self, anchors: Floats, mean: Floats) -> None: ...
    def rebuild(self, table_mean: Floats) -> float: ...
    def table_mean(self) -> Floats: ...
    def model(self, by_place: Floats | None = None) -> Floats: ...

class HeadAndTailServer(Server):
    head: GradientServer | None
    tail: TailServer
    motion: float
    def __init__(
        self,
        ledger: Ledger,
        n_rows: int,
        head: GradientServer | None,
        tail: TailServer,
        synchronous: bool,
        paced: bool,
    ) -> None: ...
    def spread(self, whole: TailServer, read_sums: Callable[[], Floats]) -> None: ...
    def table_mean(self) -> Floats: ...

class Team:
    server: Server
    workers: list[Worker]
    def __init__(self, server: Server, workers: list[Worker], shares_table: bool) -> None: ...

class ThreadTeam(Team):
    cancelled: bool
    def __init__(self, server: Server, workers: list[Worker], shares_table: bool, lead: int) -> None: ...
    def run(self, until_rows: int, seconds: float, favourite: int = -1) -> bool: ...

class Clock:
    now: float
    def __init__(self, refill: Callable[[int], Floats]) -> None: ...

class VirtualTeam(Team):
    on_target: bool
    after_message: Callable[[int], None] | None
    def __init__(
        self,
        server: Server,
        workers: list[Worker],
        shares_table: bool,
        clock: Clock,
        work_times: Floats,
        latency: float,
    ) -> None: ...
    def aim(self, optimum: Floats, target: float) -> None: ...
    def run(self, until_rows: int, last_update: int, seconds: float) -> bool: ...

class SimulatedTeam(VirtualTeam):
    n_under_way: int
    service: float
    draining: bool
    def hold_up(self, j: int, time: float) -> None: ...
    def postpone(self, times: Floats) -> None: ...

class ReplayTeam(VirtualTeam):
    def __init__(self, schedule: Indices, *args: Any) -> None: ...
    def compute_pending(self) -> None: ...

def hash_rows(matrix: Matrix, start: int, stop: int, hashes: np.ndarray) -> None: ...
def limit_exit(seconds: int, status: int) -> None: ...
def mix_hashes(hashes: np.ndarray, values: Floats) -> None: ...
