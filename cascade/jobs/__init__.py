"""Import, re-index, repair and drop: work that goes on in the background, and survives a restart.

`board` starts and reports jobs, and `runner` takes a `turn` at each one that nobody holds. A job's own code is given a
`Work`, through which it sends its steps to a `Crew` and keeps its checkpoints.
"""
