"""The searches that `auto` can run, one module each. `base.Engine` says what each provides."""
