import os

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the processes that tests start
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    """Whatever a test writes to the working folder, such as Lightning's logs, goes to its own."""
    monkeypatch.chdir(tmp_path)
