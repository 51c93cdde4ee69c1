# @package _global_
policy:
  _target_: torchnpg.NeuralPolicy
  output: logits
  net:
    _target_: ???
damping: ${torchnpg.for_npg:auto,0.0}
max_kl: ${torchnpg.for_npg:0.02}
