from torchnpg.run.cli import main

main()
