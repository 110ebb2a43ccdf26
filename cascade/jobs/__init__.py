"""Import, re-index, repair and drop: work that goes on in the background, and survives a restart.

The `JobManager` starts and reports jobs. The `Runner` makes a `LeasedRun` of each job that no process holds. A job's
own code, in `kinds/`, is given a `JobContext`, through which it keeps checkpoints and sends steps to a `StepExecutor`.
"""
