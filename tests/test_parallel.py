from concurrent.futures import ThreadPoolExecutor
from threading import Event

import threadpoolctl

from sklearn_sae.parallel import run_tasks


def blas_threads():
    return [
        each["num_threads"]
        for each in threadpoolctl.threadpool_info()
        if each["user_api"] == "blas"
    ]


def test_overlapping_calls_give_blas_its_threads_back():
    first_in, second_in, first_out = Event(), Event(), Event()

    def first():
        run_tasks(lambda _: (first_in.set(), second_in.wait(30)), [0], None, "")
        first_out.set()

    def second():
        first_in.wait(30)
        run_tasks(lambda _: (second_in.set(), first_out.wait(30)), [0], None, "")

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        with ThreadPoolExecutor(2) as pool:
            for call in [pool.submit(first), pool.submit(second)]:
                call.result()
        assert blas_threads() == before
