"""Where the points of a sweep are solved: in this process, in local ones, or on a Dask cluster."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Protocol, TypedDict

from ermea.sweeps.points import Job, Points, Solved
from ermea.sweeps.worker import solve_on_dask

if TYPE_CHECKING:
    from distributed import Client

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_CLUSTER_GONE = "the Dask cluster has gone, or has cancelled the sweep"


class _GroupOptions(TypedDict, total=False):
    creationflags: int
    process_group: int


# In a process group of their own, workers do not get the Ctrl-C that is meant for the parent.
if sys.platform == "win32":
    _OWN_GROUP = _GroupOptions(creationflags=subprocess.CREATE_NEW_PROCESS_GROUP)
else:
    _OWN_GROUP = _GroupOptions(process_group=0)


class WorkerDiedError(Exception):
    """The process that was solving a chunk has ended."""


class Executor(Protocol):
    def capacity(self) -> int:
        """How many chunks should be under way at once."""

    def submit(self, points: Points) -> Future[Solved]: ...

    def result(self, future: Future[Solved]) -> Solved:
        """The outcome of a finished future. Raises `WorkerDiedError` if there is none."""

    def close(self) -> None:
        """Abandon whatever is under way."""


class InProcess:
    def __init__(self, job: Job) -> None:
        self._job = job

    def capacity(self) -> int:
        return 1

    def submit(self, points: Points) -> Future[Solved]:
        future: Future[Solved] = Future()
        future.set_result(self._job.solve(points))
        return future

    def result(self, future: Future[Solved]) -> Solved:
        return future.result()

    def close(self) -> None:
        pass


class LocalProcesses:
    """Fresh interpreters, each served by a thread.

    `multiprocessing` would run the user's script again in each, or fork a process with threads.
    loky (3.7) waits for ever on a worker that is killed while it replies, reports leaked
    semaphores when the parent is killed, and cannot start in a worker of `multiprocessing.Pool`.
    """

    def __init__(self, packed: bytes, count: int) -> None:
        self._packed, self._count = packed, count
        self._threads = ThreadPoolExecutor(count)
        self._workers: dict[int, subprocess.Popen[bytes]] = {}
        self._starting = threading.Lock()
        self._closed = False

    def capacity(self) -> int:
        return self._count

    def submit(self, points: Points) -> Future[Solved]:
        return self._threads.submit(self._solve, points)

    def result(self, future: Future[Solved]) -> Solved:
        return future.result()

    def close(self) -> None:
        with self._starting:
            self._closed = True
            for worker in self._workers.values():
                worker.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers.values():
            _bury(worker)

    def _solve(self, points: Points) -> Solved:
        worker = self._workers.get(threading.get_ident())
        if worker is None or worker.returncode is not None:
            worker = self._start()
        reply = _ask(worker, points)
        if isinstance(reply, Exception):
            raise reply
        assert isinstance(reply, Solved)
        return reply

    def _start(self) -> subprocess.Popen[bytes]:
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        with self._starting:
            if self._closed:
                raise CancelledError
            worker = self._workers[threading.get_ident()] = subprocess.Popen(
                [sys.executable, "-P", "-c", "from ermea.sweeps.worker import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=environment,
                **_OWN_GROUP,
            )
        try:
            _ask(worker, self._packed)
        except WorkerDiedError:
            raise RuntimeError(
                f"a worker process ended at its start, with code {worker.returncode}"
            ) from None
        return worker


def _ask(worker: subprocess.Popen[bytes], request: object) -> object:
    assert worker.stdin is not None
    assert worker.stdout is not None
    try:
        pickle.dump(request, worker.stdin)
        worker.stdin.flush()
        return pickle.load(worker.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        _bury(worker)
        raise WorkerDiedError from None


def _bury(worker: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), worker:
        worker.kill()


class Cluster:
    """The workers of a Dask client. They may come and go while the sweep runs."""

    def __init__(self, packed: bytes, client: Client) -> None:
        self._client = client
        self._pool = client.get_executor(pure=False)
        # Unlike scattered data, the result of a task comes back after its worker has died.
        self._packed = client.submit(bytes, packed, pure=False)

    def capacity(self) -> int:
        if self._client.status != "running":
            raise ConnectionError(_CLUSTER_GONE)
        # One chunk runs on each worker, and one waits, which also lets an adaptive cluster grow.
        return 2 * max(1, len(self._client.nthreads()))

    def submit(self, points: Points) -> Future[Solved]:
        future: Future[Solved] = self._pool.submit(solve_on_dask, self._packed, points)
        return future

    def result(self, future: Future[Solved]) -> Solved:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise WorkerDiedError from None
        except CancelledError:
            raise ConnectionError(_CLUSTER_GONE) from None

    def close(self) -> None:
        if self._client.status == "running":
            self._pool.shutdown(wait=False)
