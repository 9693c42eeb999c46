"""A parallel map over all cores. The kernels release the GIL, so it uses threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from kiku.dsp.cpu_count import count_usable_cpus
from kiku.training.hmm.options import Reporter


def map_on_all_cores[Item, Result](
    function: Callable[[Item], Result], items: Sequence[Item], reporter: Reporter, label: str
) -> list[Result]:
    core_count = count_usable_cpus()
    pool = ThreadPoolExecutor(core_count, "kiku-train")
    results = []
    try:
        with reporter.track_progress(label, len(items)) as advance:
            for result in pool.map(function, items):
                results.append(result)
                advance(1)
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for pending items
    return results
