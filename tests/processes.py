"""Running Python as a user would, in a process of its own."""

import multiprocessing
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parent.parent
SLOW_IMPORTS = [
    "ccle_torch.integration.callback",
    "ccle_torch.integration.checkpoints.folders",
    "torch._dynamo",
    "torch.distributed.checkpoint.state_dict",
    "torch.distributed.fsdp",
    "torch.distributed.tensor.parallel",
]


def run_python(*arguments, cwd=None, **variables):
    """The standard output of a run that must succeed."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1", **variables}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


def run_module(name, cwd):
    """As `python -m name`, which must succeed, in a fork of one fresh process that has made the slow imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(SLOW_IMPORTS)
    process = context.Process(target=_as_main, args=(name, cwd))
    process.start()
    process.join(400)
    process.kill()
    assert process.exitcode == 0


def _as_main(name, cwd):
    os.chdir(cwd)
    os.environ.update(PYTHONPATH=str(ROOT), MASTER_ADDR="127.0.0.1")
    multiprocessing.set_start_method("fork", force=True)
    sys.argv[1:] = []
    runpy.run_module(name, run_name="__main__", alter_sys=True)


def fork_ranks(count, work):
    """Call `work` on so many forked ranks, which meet on loopback. Forking spares each of them the imports."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "WORLD_SIZE": str(count)}
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}

    def run(rank):
        os.environ.update(shared | loopback, LOCAL_RANK=str(rank))
        work()

    torch.multiprocessing.start_processes(run, nprocs=count, start_method="fork")
