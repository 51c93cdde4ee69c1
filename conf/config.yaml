# The keys and their types are in torchnpg/command/config.py; docs/config.md explains them.
defaults:
  - schema
  - _self_
  - policy: tabular  # before mdp, so that mdp=tokens can choose another
  - mdp: gridworld
  - features: null
  - algo: npg
  - critic: exact
  - env: null
  - experiment: null
  - override hydra/job_logging: none

hydra:
  job:
    name: torchnpg
  run:
    dir: ${torchnpg.if_new:'outputs/${now:%Y-%m-%d_%H-%M-%S_%f}${torchnpg.slug:${hydra.job.override_dirname}}','.'}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
    subdir: ${hydra.job.num}${torchnpg.slug:${hydra.job.override_dirname}}
  output_subdir: ${torchnpg.hydra_folder:}
  callbacks:
    sweep_folder:
      _target_: torchnpg.command.cli.SweepFolder
  help:
    header: |
      Entropy-regularized natural policy gradient with an explicit Fisher matrix.

        torchnpg mdp=frozenlake tau=0.01 steps=200    one run
        torchnpg mdp=file mdp.path=model.csv mdp.gamma=0.95
        torchnpg env=cartpole                         train from rollouts
        torchnpg experiment=derivation                one step, number by number
        torchnpg experiment=verify                    check the paper's claims
        torchnpg -m tau=1,0.1 seed=0,1,2              a sweep
        torchnpg report=SWEEP_FOLDER                  its table and plot
        torchnpg resume=RUN_FOLDER                    continue a run
        torchnpg init=RUN_FOLDER tau=0.001            start from its policy

      Where they are null: tau = 0.01, eta = (1 - gamma)/(2 tau), steps = 100.
