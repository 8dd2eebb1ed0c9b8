"""An adapter on two gloo processes over loopback, against one process."""

import torch
from pytorch_forecasting import NHiTS

from ccle_torch import CCLECallback
from tests.integration.adapters.test_pytorch_forecasting import VALUES, datasets
from tests.integration.adapters.tools import PAST, assert_covers
from tests.lightning_tools import assert_same_sets, trainer
from tests.processes import fork_ranks, run_python


def parts():
    """The model, its data, and a query. The validation rows do not divide between two ranks."""
    training, validation, future = datasets(last=799)
    validation = validation.filter(lambda index: index.id != 200)
    torch.manual_seed(0)
    query = next(iter(future.to_dataloader(False, len(future))))[0]
    return NHiTS.from_dataset(training, hidden_size=8), training, validation, query


def one_rank():
    model, training, validation, query = parts()
    runner = trainer(CCLECallback(), strategy="ddp", devices=2, max_epochs=1)
    runner.fit(model, training.to_dataloader(True, 50), validation.to_dataloader(False, 64))
    torch.save((model.state_dict(), model.predict_sets(query)), f"rank{runner.global_rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


def test_pytorch_forecasting_gives_the_head_of_one_process():
    run_python("-m", "tests.integration.adapters.test_distributed")
    model, _, validation, query = parts()
    (weights, first), (_, second) = (torch.load(f"rank{rank}.pt", weights_only=False) for rank in (0, 1))
    model.load_state_dict(weights)
    trainer(CCLECallback()).validate(model, validation.to_dataloader(False, 64), verbose=False)
    assert len(validation) == 299
    for sets in (first, second):
        assert_same_sets(sets, model.predict_sets(query), 1e-3)
    assert_covers(first.contains(torch.tensor(VALUES[500:800, PAST:]).reshape(first.prediction.shape)), 299)


if __name__ == "__main__":
    fork_ranks(2, one_rank)
