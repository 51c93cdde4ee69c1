_target_: torchnpg.LogLinearPolicy
