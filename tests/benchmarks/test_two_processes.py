from concurrent.futures import ThreadPoolExecutor

import torch

from benchmarks.studies import two_processes
from tests.helpers.threads import threads


def test_each_process_draws_half_on_one_thread(monkeypatch):
    seen = []

    def sampler(name, size):
        return lambda: seen.append((size, torch.get_num_threads()))

    monkeypatch.setattr(two_processes, "sampler", sampler)
    with threads(1), ThreadPoolExecutor(1) as process:
        gains = two_processes.gains("Gamma", 100, 2, [process, process])
    assert seen == [(100, 1), (100, 2), (50, 1), (50, 1)] * 3
    assert min(gains) > 0
