"""Memory and traffic of the class-sharded loss: ``python -m benchmarks.studies.sharded``.

Ranks are real processes on gloo over loopback. Memory is a process's peak resident size from start
to end, torch included. Bytes are what the kernel saw it write, gloo's framing included. Linux only.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist

import torchsamp as ts
from benchmarks.harness.memory import PROCESS, _status_bytes

FEATURES, ROWS, SAMPLES, STEPS = 64, 512, 1024, 2


def payload_bytes(world_size: int) -> int:
    """What a rank sends in a step, calculated for float32 and one true class."""
    per_row = 2 * 4 * FEATURES + 8 + 2 * 4 * 2  # hidden and its gradient, target, two scores too
    return (world_size - 1) * (ROWS * per_row + 6 * 8 + 4)  # and the header and the loss


def written_bytes() -> int:
    fields = dict(line.split(": ") for line in (PROCESS / "io").read_text().splitlines())
    return int(fields["wchar"])


def train(rank: int, world_size: int, num_classes: int, folder: Path) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    head: torch.nn.Module
    if world_size == 1:
        head = ts.nn.SampledSoftmaxLoss(FEATURES, num_classes, SAMPLES, sparse=True)
    else:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        store = (folder / "store").as_uri()
        dist.init_process_group("gloo", store, world_size=world_size, rank=rank)
        head = ts.distributed.ShardedSampledSoftmaxLoss(FEATURES, num_classes, SAMPLES, sparse=True)
    # SGD has no state, which would halve too and so flatter the ratio.
    optimizer = torch.optim.SGD(head.parameters(), lr=0.1)
    for _ in range(STEPS):
        rows = ROWS * 2 // world_size
        hidden = torch.randn(rows, FEATURES, requires_grad=True)
        before = written_bytes()
        head(hidden, torch.randint(num_classes, (rows,))).backward()
        optimizer.step()
        optimizer.zero_grad()
        sent = written_bytes() - before
    (folder / str(rank)).write_text(json.dumps([_status_bytes("VmHWM"), sent]))
    if world_size > 1:
        dist.barrier()
        dist.destroy_process_group()


def measure(world_size: int, num_classes: int) -> tuple[int, int]:
    """The largest peak memory of a rank, and the most bytes that one sent in the last step."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        torch.multiprocessing.spawn(train, (world_size, num_classes, folder), world_size)
        results = [json.loads((folder / str(rank)).read_text()) for rank in range(world_size)]
    peaks, sent = zip(*results, strict=True)
    return max(peaks), max(sent)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", type=int, default=10_000_000, help="V of the large table")
    large = parser.parse_args().classes
    single, _ = measure(1, large)
    peak, sent = measure(2, large)
    _, sent_small = measure(2, 100_000)
    print(
        f"d = {FEATURES}, k = {SAMPLES}, {ROWS} rows a rank, float32, sparse SGD, adaptive sampler."
        "\n\n| Measured on two ranks | Value | Compared with | Ratio | Target |\n"
        "|---|--:|--:|--:|---|\n"
        f"| Peak memory of a rank, V = {large:,} | {peak / 1e6:,.0f} MB "
        f"| {single / 1e6:,.0f} MB in one process | {peak / single:.3f} | at most 0.6 |\n"
        f"| Bytes a rank sends in a step, V = {large:,} | {sent:,} "
        f"| {sent_small:,} at V = 100,000 | {sent / sent_small:.3f} | 1 |\n\n"
        "| Ranks (calculated) | Weights and biases of a rank | Payload a rank sends in a step |\n"
        "|--:|--:|--:|"
    )
    for world_size in (2, 8, 64):
        table = -(-large // world_size) * (FEATURES + 1) * 4
        print(f"| {world_size} | {table / 1e6:,.0f} MB | {payload_bytes(world_size):,} bytes |")


if __name__ == "__main__":
    main()
