_target_: torchnpg.ConservativePolicyIteration
beta: 0.5
