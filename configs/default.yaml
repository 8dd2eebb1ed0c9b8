# The input as features. Put your own classes under `model` and `data`.
# ccle-torch fit --config configs/default.yaml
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
