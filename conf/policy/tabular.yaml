_target_: torchnpg.TabularPolicy
