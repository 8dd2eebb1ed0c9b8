# A hidden layer as features, with a ridge in that layer's units.
# ccle-torch fit --config configs/hidden_features.yaml
seed_everything: 0
model:
  class_path: ccle_torch.demo.DemoModel
data:
  class_path: ccle_torch.demo.DemoData
trainer:
  max_epochs: 5
  callbacks:
    - class_path: ccle_torch.CCLECallback
      init_args:
        alpha: 0.1
        features: body
        ridge: 1e-3
