import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_tabular import TabularModel
from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig
from pytorch_tabular.models import CategoryEmbeddingModelConfig, MDNConfig
from sklearn.preprocessing import StandardScaler

from ccle_torch import CCLECallback, attach_head, save_head
from tests.integration.adapters.tools import assert_covers, assert_predicts, library_example, passed_on


def rows(count, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(count, 2)), columns=["a", "b"]).assign(kind=rng.choice(["p", "q"], count))
    return frame.assign(u=frame.a + rng.normal(size=count), v=2 * (frame.kind == "p") + rng.normal(size=count))


NAMES, TEST = {"training": rows(256, 0), "validation": rows(300, 1)}, rows(600, 2)
UNLABELLED = TEST.drop(columns=["u", "v"])


def build(task="regression", target=("u", "v"), config=None, **options):
    return TabularModel(
        data_config=DataConfig(list(target), continuous_cols=["a", "b"], categorical_cols=["kind"]),
        model_config=config or CategoryEmbeddingModelConfig(task=task, layers="8", learning_rate=0.03),
        optimizer_config=OptimizerConfig(),
        trainer_config=TrainerConfig(
            max_epochs=3, accelerator="cpu", progress_bar="none", early_stopping=None, **options
        ),
        verbose=False,
    )


def test_the_manuals_example_ends_with_the_head_of_the_best_weights():
    tabular = build(checkpoints_mode="max")  # the first epoch is then the best
    found = library_example("pytorch_tabular", tabular=tabular, frame=UNLABELLED, **NAMES)
    assert "epoch=0" in tabular.trainer.checkpoint_callback.best_model_path
    assert_predicts(found["sets"], tabular.predict(UNLABELLED))
    assert_covers(found["sets"].contains(TEST[["u", "v"]].to_numpy()), 300)
    assert found["sets"].to_frame()["output"][:2].tolist() == ["u", "v"]
    tabular.save_model("saved")
    save_head(tabular.model, "head.pt")
    loaded = attach_head(TabularModel.load_model("saved").model, "head.pt")
    torch.testing.assert_close(loaded.predict_sets(found["batch"]).center, found["sets"].center)


def test_a_target_transform_is_refused_until_it_is_undone():
    names = {name: frame.assign(u=100 + 10 * frame.u) for name, frame in NAMES.items()}
    with pytest.raises(ValueError, match=r"`target_transform`.*inverse_transform="):
        build().fit(*names.values(), target_transform=StandardScaler(), callbacks=[CCLECallback()])
    tabular = build(load_best=False)
    library_example("pytorch_tabular", 1, tabular=tabular, np=np, StandardScaler=StandardScaler, **names)
    sets = tabular.model.predict_sets(next(iter(tabular.datamodule.prepare_inference_dataloader(UNLABELLED, 600))))
    assert_predicts(sets, tabular.predict(UNLABELLED))
    assert_covers(sets.contains(np.c_[100 + 10 * TEST.u, TEST.v]), 300)


def test_classification_is_refused():
    frames = (frame.assign(u=frame.u > 0) for frame in NAMES.values())
    with pytest.raises(ValueError, match=r"CategoryEmbeddingModel.*'classification'"):
        build("classification", ["u"]).fit(*frames, callbacks=[CCLECallback()])


def test_a_mixture_density_network():
    backbone = {"task": "backbone", "layers": "8", "head": None}
    config = MDNConfig(
        task="regression",
        head_config={"num_gaussian": 2},
        backbone_config_class="CategoryEmbeddingModelConfig",
        backbone_config_params=backbone,
    )
    tabular = build(target=["u"], config=config, load_best=False)
    sets = library_example("pytorch_tabular", tabular=tabular, frame=UNLABELLED, **NAMES)["sets"]
    assert_covers(sets.contains(TEST[["u"]].to_numpy()), 300)
    batch = next(iter(tabular.datamodule.prepare_inference_dataloader(UNLABELLED, 600)))
    torch.manual_seed(0)
    own = tabular.model.eval().sample(batch).detach().quantile(0.25, 1, keepdim=True, interpolation="nearest")
    torch.manual_seed(0)
    torch.testing.assert_close(passed_on(tabular.model, batch, 0.25), own)
