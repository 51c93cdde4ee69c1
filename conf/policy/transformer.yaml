# @package _global_
policy:
  _target_: torchnpg.transformer_policy
  width: 16
  depth: 2
  heads: 2
damping: ${torchnpg.for_npg:auto,0.0}
max_kl: ${torchnpg.for_npg:0.05}
