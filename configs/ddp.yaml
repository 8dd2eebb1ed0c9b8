# Two processes on the CPU, calibrating one head together.
# ccle-torch fit --config configs/ddp.yaml
seed_everything: 0
model:
  class_path: ccle_torch.demo.DemoModel
data:
  class_path: ccle_torch.demo.DemoData
trainer:
  max_epochs: 5
  accelerator: cpu
  strategy: ddp
  devices: 2
  callbacks:
    - class_path: ccle_torch.CCLECallback
      init_args:
        alpha: 0.1
