"""pytorch_tabular: `forward` takes the whole batch, target included."""

from collections.abc import Mapping
from typing import Any

import torch
from pytorch_tabular import TabularModel

from ccle_torch.integration.adapters.common import caller, refusal
from ccle_torch.integration.batches import structures
from ccle_torch.integration.batches.passes import Pass
from ccle_torch.integration.batches.reading import Reading

_INVERSE = (
    "inverse_transform=lambda y: np.hstack([t.inverse_transform(y[:, [i]].cpu().numpy()) "
    "for i, t in enumerate(tabular.datamodule.target_transforms)])"
)


def read(model: Any, batch: Any, current: Pass) -> Reading:
    """Rows are (targets,). The features are the continuous columns and the prediction."""
    if model.hparams.get("task") != "regression":
        raise refusal(model, f'its task is {model.hparams.get("task")!r}, and only "regression" has ellipsoids.')
    if not isinstance(batch, Mapping):
        raise refusal(
            model,
            f"pass a batch from `datamodule.prepare_inference_dataloader(frame)`, not {structures.describe(batch)}.",
        )
    datamodule = getattr(caller(TabularModel), "datamodule", None)
    if getattr(datamodule, "do_target_transform", False) and current.reader.inverse_transform is None:
        raise refusal(model, f"`target_transform` is undone outside it, in other units. Pass `{_INVERSE}`.")
    prediction = current.run(model.predict, {key: part for key, part in batch.items() if key != "target"})
    continuous = batch["continuous"].to(prediction).reshape(len(prediction), batch["continuous"].shape[-1])
    return Reading(prediction, batch.get("target"), features=torch.cat([continuous, prediction.flatten(1)], 1))
