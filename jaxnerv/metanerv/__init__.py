"""MetaNeRV as a job: settings, training, and scoring a start against a random one."""
