"""Finding out, without a collective, whether every rank has come to the same place.

A checkpoint may be saved by one rank alone, as after an exception. A collective there would block until the job is
killed, and the file would never be written. So ranks sign in at the process group's key-value store, and wait a while.
"""

from __future__ import annotations

import time
import uuid
from collections import Counter
from typing import Any

import torch.distributed as dist

from ccle_torch.integration.distributed import collectives

PATIENCE = 15.0  # seconds; ranks that save together have just taken a step together, and hashed the same weights
_POLL = 0.002  # seconds


class Meetings:
    """The meetings of one run. Every rank must create it at the same point."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._held = Counter[int]()
        self._name = collectives.from_rank_zero(trainer, uuid.uuid4().hex)

    def all_attend(self, willing: bool, *, all_will_come: bool = False) -> bool:
        """Whether every rank is here and willing. All that come get the same answer, whenever they come.

        Args:
            willing: If not, this returns at once.
            all_will_come: Whether the others are needed anyway, and so are waited for as in a collective.
        """
        trainer = self._trainer
        if not collectives.is_distributed(trainer):
            return willing
        self._held[trainer.global_step] += 1
        key = f"ccle_torch/{self._name}/{trainer.global_step}/{self._held[trainer.global_step]}"
        store: Any = dist.distributed_c10d._get_default_store()
        deadline = time.monotonic() + (store.timeout.total_seconds() if all_will_come else PATIENCE)
        complete = willing and store.add(key + "/count", 1) == trainer.world_size
        while willing and not complete and not store.check([key]) and time.monotonic() < deadline:
            time.sleep(_POLL)
        answer = store.compare_set(key, "", "yes" if complete else "no")  # the first to be written stands
        return bool(answer == b"yes")
