batch_size: 16
batches_per_epoch: 250  # on each device
held_out_batches: 12
subcarriers: 16  # neighbouring subcarriers in a training batch
workers: 0
snr_spread_db: 27.5
files: []  # labelled captures to fine-tune on; their array replaces the array group
variations:  # each batch takes one value from each list
  sources: [1, 2, 2, 3]
  signal: [echo, echo, passive]
couplings:  # and one of these
  - {kind: independent, strength: 1.0}
  - {kind: independent, strength: 1.0}
  - {kind: independent, strength: 1.0}
  - {kind: smooth, strength: 1.0}
  - {kind: smooth, strength: 1.0}
  - {kind: smooth, strength: 0.3}
receivers: [{}]  # and one of these; the keys are those of the receiver group
