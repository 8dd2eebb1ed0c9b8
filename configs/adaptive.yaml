# A centre and a shape that depend on the input, learned once when training ends.
# ccle-torch fit --config configs/adaptive.yaml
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
        adaptive: true
