# @package _global_
policy:
  _target_: torchnpg.NeuralPolicy
  net:
    _target_: ???
damping: 1.0e-6
max_kl: 0.02
