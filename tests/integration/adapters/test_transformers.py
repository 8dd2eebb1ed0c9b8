import lightning as L
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader
from transformers import BatchEncoding, BertConfig, BertForSequenceClassification, BertForTokenClassification

from ccle_torch import CCLECallback
from tests.integration.adapters.tools import assert_covers, assert_predicts, library_example
from tests.lightning_tools import trainer


class Model(L.LightningModule):
    def __init__(self, kind=BertForSequenceClassification):
        super().__init__()
        sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
        self.bert = kind(BertConfig(vocab_size=20, num_labels=2, problem_type="regression", **sizes))

    def forward(self, **inputs):
        return self.bert(**inputs)

    def training_step(self, batch, index):
        return self(**batch).loss

    def validation_step(self, batch, index):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def texts(count, longest=8):
    return [torch.randint(1, 20, (int(length),)) for length in torch.randint(2, longest + 1, (count,))]


def collator(label):
    def collate(rows):
        ids = pad_sequence(rows, batch_first=True)
        labels = pad_sequence([label(row) for row in rows], batch_first=True, padding_value=-100)
        return BatchEncoding({"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": labels})

    return collate


def test_the_manuals_example():
    collate = collator(lambda row: (row.float().mean() - 10) / 5 + torch.randn(2))
    training, validation = (DataLoader(texts(count), 8, collate_fn=collate) for count in (80, 300))
    model, test = Model(), collate(texts(500, 12))
    names = {"training": training, "validation": validation, "ids": test.input_ids, "attended": test.attention_mask}
    sets = library_example("transformers", model=model, **names)["sets"]
    assert_predicts(sets, model.eval()(**test).logits.detach())
    assert_covers(sets.contains(test.labels), 300)
    assert torch.equal(model.predict_sets(test).center, sets.center)


def test_labels_of_tokens_in_batches_of_any_width():
    collate, model = collator(lambda row: torch.randn(len(row), 2)), Model(BertForTokenClassification)
    trainer(CCLECallback()).validate(model, DataLoader(texts(400), 4, collate_fn=collate), verbose=False)
    batches = list(DataLoader(texts(300), 3, collate_fn=collate))
    assert len({batch.input_ids.shape[1] for batch in batches}) > 3
    assert_covers(torch.cat([model.predict_sets(batch).contains(batch.labels) for batch in batches]), 400)


def test_classes_are_refused():
    batch = BatchEncoding({"input_ids": torch.ones(5, 3).long(), "labels": torch.arange(5) % 2})
    with pytest.raises(ValueError, match="Class scores have no ellipsoid"):
        trainer(CCLECallback()).validate(Model(), DataLoader([batch], batch_size=None), verbose=False)
