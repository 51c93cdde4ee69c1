_target_: torchnpg.critics.Exact
