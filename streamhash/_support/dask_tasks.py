"""Tasks on a Dask cluster. Its scheduler places them, and repeats those that a lost worker had."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial, reduce
from itertools import cycle
from typing import Any, TypeAlias
from weakref import WeakSet

from streamhash._support.checks import import_extra, memory_budget
from streamhash._support.display import printable
from streamhash._support.threads import identity
from streamhash.errors import SetupError, UsageError

Future: TypeAlias = Any

_RETRIES = 2
_CONNECT_SECONDS = 10
_FAN_IN = 4


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except OSError as error:
        raise SetupError(
            f"cannot reach a Dask scheduler at {printable(address)}: {error}"
        ) from error
    except ValueError as error:
        raise UsageError(f"{printable(address)} is no scheduler address: {error}") from error
    with client:
        yield client


def check_client(client: Any) -> None:
    if not isinstance(client, import_extra("distributed", "dask", "client=").Client):
        raise UsageError(f"client must be a distributed.Client, not {type(client).__name__}")


def task_slots(client: Any) -> int:
    """Return how many tasks the cluster runs at once. One without workers yet counts as one."""
    return int(sum(client.nthreads().values())) or 1


def task_memory() -> int:
    """Return the memory that one task of this worker may use.

    It is well below the worker's limit, since Dask pauses a worker at four fifths of that.
    """
    from distributed import get_worker

    worker, free = get_worker(), memory_budget(None)
    return int(
        min((worker.memory_manager.memory_limit or 2 * free) // 2, free) // worker.state.nthreads
    )


def _combined(combine: Callable[[Any, Any], Any], *values: Any) -> Any:
    return reduce(combine, values)


class Tasks:
    """Submits the tasks of one job. A result stays on the cluster while its future is held."""

    def __init__(self, client: Any) -> None:
        self._client, self._count = client, 0
        self.futures: WeakSet[Future] = WeakSet()

    def submit(self, function: Callable[..., Any], *arguments: Any, **placing: Any) -> Future:
        """Submit a task. Earlier tasks run first, and a future argument stands for its result."""
        self._count += 1
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(
                function, *arguments, pure=False, priority=-self._count, retries=_RETRIES, **placing
            )
        self.futures.add(future)
        return future

    def spread(self, function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Future]:
        """Submit a task for each argument, to the workers in turn.

        Left to itself, Dask might put all the quick tasks on one worker.
        """
        threads = self._client.nthreads()
        slots = sorted((turn, worker) for worker in threads for turn in range(threads[worker]))
        places = [{"workers": [worker], "allow_other_workers": True} for _, worker in slots]
        return [
            self.submit(function, argument, **place)
            for argument, place in zip(arguments, cycle(places or [{}]))
        ]

    def share(self, value: Any) -> Future:
        """Send a value to the cluster once. Unlike scattered data, it survives a lost worker."""
        return self.submit(partial(identity, value))

    def reduce(self, combine: Callable[[Any, Any], Any], futures: Sequence[Future]) -> Future:
        """Combine the results in a fixed tree.

        Sums then come out the same on every run, and no worker holds many results at once.
        """
        while len(futures) > 1:
            futures = [
                self.submit(partial(_combined, combine), *futures[first : first + _FAN_IN])
                for first in range(0, len(futures), _FAN_IN)
            ]
        return futures[0]


def in_order(futures: list[Future]) -> Iterator[Any]:
    """Yield the futures' results. It empties the list, so that the cluster can forget them."""
    futures.reverse()
    while futures:
        yield futures.pop().result()


@contextmanager
def tasks_on(client: Any) -> Iterator[Tasks]:
    """Yield the `Tasks` of a job, and release all their results when the job ends."""
    from distributed import KilledWorker

    tasks = Tasks(client)
    try:
        yield tasks
    except (KilledWorker, CancelledError, OSError) as error:
        raise SetupError(f"the cluster lost the job: {error}") from error
    finally:
        # Not `cancel`, on which the scheduler drops the client if a task lies between two of these.
        for future in list(tasks.futures):
            future.release()
