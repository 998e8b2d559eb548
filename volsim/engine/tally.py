"""What a run has done so far."""

import bisect
from dataclasses import dataclass, field

from volsim.engine.shards import Shard
from volsim.engine.worker import Outcome
from volsim.store.parts import StagedPart

DURATION_BOUNDS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, float("inf"))


@dataclass
class Tally:
    replicates: int = 0
    failed: int = 0
    iterations: int = 0
    shards: int = 0
    retries: int = 0
    staged: int = 0  # parts that their workers wrote to the store
    summary_tasks: int = 0  # that workers did
    most_workers: int = 0
    worker_seconds: float = 0.0  # from each worker's being ready to its end
    busy_seconds: float = 0.0
    kernel_seconds: float = 0.0
    compile_seconds: float = 0.0
    given_up: list[str] = field(default_factory=list)
    durations: list[int] = field(default_factory=lambda: [0] * len(DURATION_BOUNDS))

    def count(self, shard: Shard, outcome: Outcome) -> None:
        for cell, replicates in shard.tasks:
            self.replicates += len(replicates)
            self.iterations += len(replicates) * cell.iterations
        self.failed += outcome.failed
        self.shards += 1
        self.staged += isinstance(outcome.content, StagedPart)
        self.durations[bisect.bisect_left(DURATION_BOUNDS, outcome.seconds)] += 1
        self.busy_seconds += outcome.seconds
        self.kernel_seconds += outcome.kernel_seconds
        self.compile_seconds += outcome.compile_seconds
