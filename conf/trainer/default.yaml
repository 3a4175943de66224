# Arguments of lightning.Trainer.
max_epochs: 28
accelerator: auto
devices: 1
strategy: auto
gradient_clip_val: 1.0
enable_progress_bar: true
