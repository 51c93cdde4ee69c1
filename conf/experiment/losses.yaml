# @package _global_
experiment:
  _target_: torchnpg.experiments.losses.run
  trees: 5
  group: 3
  methods: null
tau: 0.2
steps: 200
