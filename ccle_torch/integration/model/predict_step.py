"""Making `trainer.predict` return sets, for the length of one run."""

from functools import partial
from typing import Any

import torch

from ccle_torch.integration.model import predictions
from ccle_torch.integration.model.attached_head import Attachment
from ccle_torch.integration.model.attachment import answered
from ccle_torch.integration.reading.queries import Question
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.rows import sources


def install(model: Any, reader: Reader, kind: bool | str = True) -> None:
    """`kind` is the callback's `return_sets`: "intervals", or True for ellipsoids."""
    remove(model)
    question = Question("intervals" if kind == "intervals" else "forward")
    vars(model)["predict_step"] = partial(_predict_step, model, reader, vars(model).get("predict_step"), question)


def remove(model: Any) -> None:
    step = vars(model).get("predict_step")
    if isinstance(step, partial) and step.func is _predict_step:
        del model.predict_step
        own = step.args[2]
        if own is not None:
            vars(model)["predict_step"] = own


def _predict_step(
    model: Any, reader: Reader, own: Any, question: Question, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
) -> Any:
    def answer(attachment: Attachment) -> Any:
        if batch_idx == 0:
            predictions.check_transfer_hooks(attachment, sources.datamodule_of(model.trainer))
        columns = attachment.reader.reading_batches_as(reader).query_batch(model, batch)
        return predictions.of_columns(question, attachment, model, columns)

    with torch.no_grad():
        return answered(model, answer)
