_target_: torchnpg.ClosedFormNPG
