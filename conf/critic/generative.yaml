_target_: torchnpg.critics.Generative
samples: 100
