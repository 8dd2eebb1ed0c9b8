"""Making `trainer.predict` return sets, for the length of one run."""

from functools import partial
from typing import Any

import torch

from ccle_torch.integration.batches import queries
from ccle_torch.integration.batches.reader import Reader
from ccle_torch.integration.model import staleness, weights
from ccle_torch.integration.model.attachment import calibrated_attachment
from ccle_torch.sets.ellipsoids import Ellipsoids


def install(model: Any, reader: Reader, kind: bool | str = True) -> None:
    remove(model)
    vars(model)["predict_step"] = partial(_predict_step, model, reader, vars(model).get("predict_step"), kind)


def remove(model: Any) -> None:
    step = vars(model).get("predict_step")
    if isinstance(step, partial) and step.func is _predict_step:
        del model.predict_step
        if (own := step.args[2]) is not None:
            vars(model)["predict_step"] = own


def _predict_step(
    model: Any, reader: Reader, own: Any, kind: bool | str, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
) -> Ellipsoids:
    def answer() -> Any:
        attachment = calibrated_attachment(model)
        columns = attachment.reader.reading_batches_as(reader).query_batch(model, batch)
        return queries.answer(
            attachment.head.intervals if kind == "intervals" else attachment.head, attachment.head, columns
        )

    with weights.serving(), torch.no_grad():
        return staleness.watched(model, answer)
