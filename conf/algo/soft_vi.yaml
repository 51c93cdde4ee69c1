_target_: torchnpg.SoftValueIteration
