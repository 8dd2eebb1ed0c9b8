import lightning as L
import pytest
import torch
from torch import nn
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.loader import DataLoader
from torch_geometric.nn import SAGEConv, global_mean_pool

from ccle_torch import CCLECallback, PredictionEllipsoid, Reading
from tests.integration.adapters.tools import assert_covers, assert_predicts, library_example
from tests.lightning_tools import assert_same_sets, trainer


class Nodes(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.conv = SAGEConv(3, 2)

    def forward(self, batch):
        return self.conv(batch.x, batch.edge_index)

    def training_step(self, batch, index):
        return nn.functional.mse_loss(self(batch)[batch.train_mask], batch.y[batch.train_mask])

    def validation_step(self, batch, index):
        batch.y.zero_()  # the callback must have its own copy

    def test_step(self, batch, index):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


def network(count=900):
    x, part = torch.randn(count, 3), torch.arange(count) % 3
    masks = {f"{stage}_mask": part == index for index, stage in enumerate(("train", "val", "test"))}
    return Data(x, torch.randint(count, (2, 2 * count)), y=x[:, :2] + 0.5 * torch.randn(count, 2), **masks)


def assert_calibrated_on(model, graph, rows):
    prediction = model(graph).detach()
    head = PredictionEllipsoid().calibrate(prediction[rows], prediction[rows], graph.y[rows])
    assert_same_sets(model.predict_sets(Data(graph.x, graph.edge_index)), head(prediction, prediction))


def test_the_manuals_example():
    graph, model = network(), Nodes()
    sets = library_example("torch_geometric", model=model, graph=graph, DataLoader=DataLoader)["sets"]
    assert_calibrated_on(model, graph, graph.val_mask)
    (figures,) = trainer(CCLECallback()).test(model, DataLoader([graph]), verbose=False)
    assert figures["ccle/test_coverage"] == pytest.approx(sets.contains(graph.y[graph.test_mask]).float().mean())


def test_one_loader_serves_training_and_validation_and_tuning_takes_the_training_nodes():
    loader, model = DataLoader([network()]), Nodes()
    trainer(CCLECallback(tune=True)).fit(model, loader, loader)
    head = model.prediction_ellipsoid
    assert (head.tuning_report["tuning_rows"], head.calibration_rows) == (300 + 100, 200)


@pytest.mark.parametrize("case", ["no val_mask", "another mask", "seeds"])
def test_which_nodes_calibrate(case):
    graph, model, options = network(), Nodes(), {}
    if case == "no val_mask":
        graph.val_mask, rows = None, ~graph.train_mask
    elif case == "another mask":
        options, rows = {"mask": "test_mask"}, graph.test_mask
    else:  # as a NeighborLoader marks them
        graph.input_id, graph.batch_size, rows = torch.arange(450), 450, graph.val_mask & (torch.arange(900) < 450)
    loader = torch.utils.data.DataLoader([graph], batch_size=None, collate_fn=Data.clone)
    trainer(CCLECallback(**options)).validate(model, loader, verbose=False)
    assert_calibrated_on(model, graph, rows)


def test_graphs_whose_members_are_passed_by_name():
    class Graphs(Nodes):
        def forward(self, x, edge_index, batch=None):
            return global_mean_pool(self.conv(x, edge_index), batch)

    def graph():
        x = torch.randn(int(torch.randint(3, 9, ())), 3)
        return Data(x, torch.randint(len(x), (2, 9)), y=x.mean(0)[:2] + 0.3 * torch.randn(2))

    model, test = Graphs(), Batch.from_data_list([graph() for _ in range(500)])
    trainer(CCLECallback()).validate(model, DataLoader([graph() for _ in range(301)], 50), verbose=False)
    target, test.y = test.y.reshape(500, 2), None
    assert_predicts(model.predict_sets(test), model(test.x, test.edge_index, test.batch).detach())
    assert_covers(model.predict_sets(test).contains(target), 301)


def test_a_heterogeneous_graph_needs_a_reader():
    class Papers(Nodes):
        def forward(self, graph):
            return self.conv(graph["paper"].x, graph["paper", "cites", "paper"].edge_index)

        def validation_step(self, batch, index):
            batch["paper"].y.zero_()

    def read(model, graph):
        return Reading(model(graph), graph["paper"].get("y"), mask=graph["paper"].get("val_mask"))

    plain, graph, model = network(), HeteroData(), Papers()
    graph["paper"].update({"x": plain.x, "y": plain.y, "val_mask": plain.val_mask})
    graph["paper", "cites", "paper"].edge_index = plain.edge_index
    with pytest.raises(ValueError, match=r"HeteroData.*`reader="):
        trainer(CCLECallback()).validate(model, DataLoader([graph]), verbose=False)
    trainer(CCLECallback(reader=read)).validate(model, DataLoader([graph]), verbose=False)
    assert_covers(model.predict_sets(graph)[plain.test_mask].contains(plain.y[plain.test_mask]), 300)
