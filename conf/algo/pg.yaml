_target_: torchnpg.PolicyGradient
