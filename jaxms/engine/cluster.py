"""Runs tiles on a Dask cluster, whose workers may come and go."""

import concurrent.futures
import contextlib
import functools
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax

from jaxms.backend import fingerprint, platforms
from jaxms.engine.executors import Executor, Result
from jaxms.engine.limits import memory_for_a_tile
from jaxms.engine.reporting import log
from jaxms.errors import InputError, counted

PATIENCE = 300.0  # seconds that a cluster may be without workers
_SECONDS_BETWEEN_LOOKS = 1.0


class ClusterLostError(ConnectionError):
    pass


class _Worker(NamedTuple):
    versions: str
    platform: str
    room: int


def _versions() -> str:
    return f"JAX {jax.__version__} and jaxms with the source digest {fingerprint.source()[:12]}"


def _describe_worker(kind: str | None, dask_worker: Any) -> _Worker:
    device = platforms.local_devices(kind)[0]
    return _Worker(_versions(), device.platform, memory_for_a_tile(device, dask_worker))


def _on_the_workers_device(task: Callable[..., Result], kind: str | None) -> Result:
    return task(device=platforms.local_devices(kind)[0])


class DaskExecutor(Executor):
    """Tiles are the tasks. They are pure, so Dask can run one again if its worker dies."""

    seconds_per_round = 5.0

    def __init__(self, client: Any, device: Any = None) -> None:
        if not isinstance(device, str | None):
            raise InputError(f"device={device!r} is on this machine: with a client, give a kind, 'cpu' or 'gpu'.")
        if not isinstance(client, str) and not hasattr(client, "nthreads"):
            raise InputError(
                f"client={client!r} is not valid: give a dask.distributed.Client or a scheduler's address."
            )
        self._client, self._kind, self._cleanup = client, device, contextlib.ExitStack()
        self._known: dict[str, _Worker] = {}

    def __enter__(self) -> "Executor":
        with contextlib.ExitStack() as cleanup:
            if isinstance(self._client, str):
                self._client = cleanup.enter_context(_connect(self._client))
            self.look_for_workers()
            self._cleanup = cleanup.pop_all()
        return self

    def describe(self) -> str:
        return f"Dask, {counted(self.workers, 'worker thread')}"

    @contextlib.contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            if self._client.status != "running":
                raise ConnectionError(f"the client is {self._client.status}")
            yield
        except ClusterLostError:
            raise
        except KilledWorker:
            raise ClusterLostError("Workers kept dying on one tile, perhaps for lack of memory") from None
        except Exception as error:
            lost = isinstance(error, ConnectionError | concurrent.futures.CancelledError)
            if lost or self._client.status != "running" or not self._answers():
                raise ClusterLostError(f"The Dask scheduler was lost ({error})") from None
            raise

    def _answers(self) -> bool:
        try:
            self._client.nthreads()
        except Exception:  # Dask has many ways to say so
            return False
        return True

    def look_for_workers(self) -> None:
        """Waits until there is one, and checks any that are new."""
        deadline = time.monotonic() + PATIENCE
        with self._noticing_loss():
            while not (threads := self._checked_threads()):
                if time.monotonic() > deadline:
                    raise ClusterLostError(f"The Dask cluster has had no worker for {PATIENCE:.0f} seconds")
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        self._addresses, self.workers = list(threads), sum(threads.values())
        self.on_cpu = any(self._known[address].platform == "cpu" for address in threads)

    def _checked_threads(self) -> dict[str, int]:
        threads = self._client.nthreads()
        if new := [address for address in threads if address not in self._known]:
            answers = self._client.run(_describe_worker, self._kind, workers=new, on_error="return")
            for address, answer in answers.items():
                if not isinstance(answer, OSError):  # it has left again
                    self._known[address] = _accepted(address, answer)
        return {address: count for address, count in threads.items() if address in self._known}

    def _room(self) -> int:
        return min(self._known[address].room for address in self._addresses)

    def _submit(self, number: int, task: Callable[..., Result]) -> Any:
        with self._noticing_loss():
            return self._client.submit(functools.partial(_on_the_workers_device, task, self._kind), pure=False)

    def _finished(self, futures: Collection[Any]) -> dict[Any, Any]:
        """It returns every second, so that new workers are given tasks. Those are checked before any result counts."""
        from distributed import wait

        with self._noticing_loss(), self._client.as_current(), contextlib.suppress(TimeoutError):
            wait(list(futures), _SECONDS_BETWEEN_LOOKS, "FIRST_COMPLETED")
        done = [future for future in futures if future.done()]
        self.look_for_workers()
        with self._noticing_loss():
            return {future: future.result() for future in done}


def _accepted(address: str, answer: Any) -> _Worker:
    if isinstance(answer, InputError):
        raise InputError(f"On the Dask worker {address}: {answer}")
    if isinstance(answer, Exception) or answer.versions != _versions():
        theirs = f"cannot run this jaxms ({answer!r})" if isinstance(answer, Exception) else f"has {answer.versions}"
        raise InputError(
            f"The Dask worker {address} {theirs}, but this process has {_versions()}: install the same on every "
            "machine, and restart the workers."
        )
    log.info("the worker %s has joined, on a %s", address, answer.platform)
    return answer


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A scheduler was given, but Dask is not installed: install jaxms with its 'dask' extra."
        ) from None
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}): check the address and that it is running."
        ) from None


def executor_for(client: Any, device: Any = None) -> Executor:
    return Executor(device) if client is None else DaskExecutor(client, device)
