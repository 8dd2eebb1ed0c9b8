"""pytorch_tabular: `forward` takes the whole batch, target included."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from pytorch_tabular import TabularModel
from pytorch_tabular.models import MDNModel
from torch import Tensor

from ccle_torch.integration.adapters.common import caller, refusal
from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.passes import Pass
from ccle_torch.integration.reading.reading import Reading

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
    model_inputs = {key: part for key, part in batch.items() if key != "target"}
    prediction, samples = current.run(partial(_predict, model), model_inputs)
    continuous = batch["continuous"].to(prediction).reshape(len(prediction), batch["continuous"].shape[-1])
    features = torch.cat([continuous, prediction.flatten(1)], 1)
    return Reading(prediction, batch.get("target"), samples=samples, features=features)


def output_names(model: Any) -> list[str]:
    return list(model.hparams.get("target") or [])


def _predict(model: Any, model_inputs: Any) -> tuple[Tensor, Tensor | None]:
    """The prediction, and the samples of a mixture density network, whose prediction is their mean or median."""
    if not isinstance(model, MDNModel):
        return model.predict(model_inputs), None
    samples = model.sample(model_inputs)[..., None]
    return samples.mean(1) if model.head.hparams.central_tendency == "mean" else samples.median(1).values, samples
